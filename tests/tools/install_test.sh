#!/usr/bin/env bash
# Installs a build tree, moves the copy, and builds and runs the example against it in every way.
#
#   install_test.sh SOURCE_DIR BUILD_DIR CMAKE CC [CFLAGS]
set -euo pipefail
examples=$1/examples tree=$2 cmake=$3 cc=$4 flags="-std=c11 -Wall -Wextra -Wpedantic -Werror ${5:-}"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$cmake" --install "$tree" --prefix "$scratch/staged"
mv staged prefix
prefix/bin/kvtier replay --index-only --requests 10

"$cmake" -S "$examples" -B by-cmake -DCMAKE_PREFIX_PATH="$scratch/prefix" \
    -DCMAKE_C_COMPILER="$cc" -DCMAKE_C_FLAGS="$flags"
"$cmake" --build by-cmake

PKG_CONFIG_PATH=$(dirname "$(find "$scratch/prefix" -name kvtier.pc)")
export PKG_CONFIG_PATH
libdir=$(pkg-config --variable=libdir kvtier)
static=$(pkg-config --static --cflags --libs kvtier)
$cc $flags "$examples/engine_loop.c" $(pkg-config --cflags --libs kvtier) -Wl,-rpath,"$libdir" \
    -o by-pkg-config
$cc $flags "$examples/engine_loop.c" ${static/-lkvtier/-l:libkvtier.a} -o by-pkg-config-static

cat >expected <<'END'
 40 tokens:   0 on the GPU,   0 from the host,  40 computed; KV is right
 70 tokens:  32 on the GPU,   0 from the host,  38 computed; KV is right
128 tokens:   0 on the GPU,   0 from the host, 128 computed; KV is right
100 tokens:   0 on the GPU,  64 from the host,  36 computed; KV is right
END
for program in by-cmake/engine_loop{,_static} ./by-pkg-config{,-static}; do
    "$program" | diff expected -
done

# The CUDA module is installed if it was built, and nothing of the tests is.
[[ ! -e $tree/libkvtier_cuda.so || -e $libdir/libkvtier_cuda.so ]]
[[ -z $(find prefix -name 'lib*' ! -type d ! -name 'libkvtier*') ]]
(($(wc -l <"$examples/engine_loop.c") < 100))
