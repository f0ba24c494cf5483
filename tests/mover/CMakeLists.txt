kvtier_test(mover_test rig.cc mover_test.cc memory_test.cc)
