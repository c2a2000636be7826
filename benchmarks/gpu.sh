#!/usr/bin/env bash
# The CUDA tests and the race, on a machine that need have no network, in under eight minutes.
#
#   bash benchmarks/gpu.sh [all|test|race] [folder for the tables]
#
# The machine has torch, numpy, pandas, llvmlite, pytest with xdist and, for the peers, JAX and
# NumPyro. `make wheels` fetches the rest into .whl/. PYTHON names the interpreter. DEVICE=cpu
# rehearses it all on Dr.Jit's LLVM back end.
set -uo pipefail
cd "$(dirname "$0")/.."
part=${1:-all} out=${2:-output/gpu} python=${PYTHON:-python3} device=${DEVICE:-cuda}
mkdir -p "$out"
site=$(mktemp -d)
trap 'rm -rf "$site"' EXIT
if compgen -G '.whl/*.whl' > /dev/null; then
    $python -m pip install -q --no-index --no-deps --no-compile --target "$site" .whl/*.whl || exit
fi
export PYTHONPATH=$site:$PWD PYTHONUNBUFFERED=1
if [ "$device" = cuda ]; then
    $python -c "import torch; assert torch.cuda.is_available(), 'torch finds no CUDA device'" || exit
    chosen=(-m gpu)
else
    chosen=(-k "cpu and not stand-in and not cuda")
fi
failed=0
if [ "$part" != race ]; then
    # Other test files import packages that such a machine lacks.
    OMP_NUM_THREADS=1 timeout 170 $python -m pytest -v -n auto --maxprocesses 8 --tb short \
        "${chosen[@]}" tests/engine/test_fused*.py tests/io/test_streams.py \
        2>&1 | tee "$out/tests.log" | tail -n 40 || failed=1
fi
if [ "$part" != test ]; then
    timeout 295 $python -m benchmarks.devices "$device" "$out" 2> "$out/race.log" || failed=1
fi
exit $failed
