kvtier_test(policy_test policy_test.cc plan_test.cc LIBRARIES kvtier_tools test_command)
set_target_properties(policy_test PROPERTIES UNITY_BUILD ON)
