kvtier_test(policy_test policy_test.cc plan_test.cc LIBRARIES kvtier_tools test_command)
