PYTHON ?= python3
BIN := .venv/bin
DEVICE ?= cuda
GPU_PYTHON ?= 3.12
READY := .venv/.installed

.PHONY: demo test test-all lint docs tutorials bench calibration test-gpu bench-gpu wheels dist test-oldest test-newest

.venv/.runtime: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

# Most installed modules are never imported, and compiling them all is most of the install.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch .venv/.runtime $@

demo: .venv/.runtime
	$(BIN)/pyro-jackknife fit pyro_jackknife/datasets/ecoli_plate.csv \
		--labels pyro_jackknife/datasets/ecoli_map.csv --by block \
		--model richards gompertz --blank 0.12 --window 2 12 --out output/demo

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-all: test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The pages keep their places in a copy, so that the same links work here and on the site.
docs: $(READY)
	rm -rf output/pages && mkdir -p output/pages
	cp -R README.md CHANGELOG.md CONTRIBUTING.md docs tutorials output/pages
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

tutorials: $(READY)
	$(BIN)/jupyter execute --inplace tutorials/*.ipynb
	$(BIN)/python tutorials/tidy.py tutorials/*.ipynb

.venv-bench/.installed: benchmarks/requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install -q -c constraints.txt -e . -r benchmarks/requirements.txt
	touch $@

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.speed
	.venv-bench/bin/python -m benchmarks.large
	.venv-bench/bin/python -m benchmarks.sampling race
	.venv-bench/bin/python -m benchmarks.simulators measles metropolis
	.venv-bench/bin/python -m benchmarks.streams
	.venv-bench/bin/python -m benchmarks.seasons
	.venv-bench/bin/python -m benchmarks.regimes
	.venv-bench/bin/python -m benchmarks.populations speed
	.venv-bench/bin/python -m benchmarks.reading

calibration: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.calibration 9201
	.venv-bench/bin/python -m benchmarks.growth 9202
	.venv-bench/bin/python -m benchmarks.misfits rates 9103
	.venv-bench/bin/python -m benchmarks.ensembles 9104
	.venv-bench/bin/python -m benchmarks.sampling ranks 9105
	.venv-bench/bin/python -m benchmarks.sampling grid 9106 20 10 20 50 200
	.venv-bench/bin/python -m benchmarks.robustness 9107
	.venv-bench/bin/python -m benchmarks.populations coverage 9108
	.venv-bench/bin/python -m benchmarks.sampling references 9109

# These two install nothing from the network: PYTHON has torch, and `make wheels` brings the rest.
test-gpu:
	PYTHON=$(PYTHON) DEVICE=$(DEVICE) bash benchmarks/gpu.sh test

bench-gpu:
	PYTHON=$(PYTHON) DEVICE=$(DEVICE) bash benchmarks/gpu.sh race

wheels:
	rm -rf .whl
	$(PYTHON) -m pip download -q --no-deps --only-binary=:all: --python-version $(GPU_PYTHON) \
		$(foreach n,17 27 28,--platform manylinux_2_$(n)_x86_64) -d .whl -r benchmarks/wheels.txt

dist: $(READY)
	$(BIN)/python -m build -o output/dist
	PYTHON=$(PYTHON) bash .ci/check-dist output/dist

test-oldest: VERSIONS = torch==2.8.0 llvmlite==0.45.0 pyro-ppl==1.9.2
test-newest: VERSIONS = --upgrade torch pyro-ppl
test-oldest test-newest:
	$(PYTHON) -m venv .venv-$@
	.venv-$@/bin/pip install -q $(VERSIONS) -e ".[dev]"
	OMP_NUM_THREADS=1 .venv-$@/bin/pytest -q -n auto --dist worksteal -m "not slow"
