/* The build tree's paths are kept out of the C++ files, which a compiler cache can then share. */
const char *kvtier_command = KVTIER_COMMAND;
const char *kvtier_damaging = KVTIER_DAMAGING;
