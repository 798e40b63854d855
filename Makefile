PYTHON ?= python3
BIN := .venv/bin
SOURCES := cdcnet daemon proto
KERNELS := $(shell find $(SOURCES) -name '*.pyx' -o -name '*.pxd' -o -name '*.h')
BUILD_INPUTS := setup.py pyproject.toml $(KERNELS)

.PHONY: run test lint conda seaweedfs torch clean

run: .venv/built
	$(BIN)/cdcctl sort --scheme flcd --r 7 --local 16

# More processes than cores, as many tests wait for a timeout. Without cached bytecode, every
# process that a test starts would compile the source anew.
test: .venv/built-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 5 --dist loadgroup --no-loadscope-reorder

# mypy and import-linter need the installed shape, with proto/ and daemon/ inside cdcnet/.
# import-linter reads only Python, so each kernel then gets a module with just its imports.
lint: .venv/built-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed
	mkdir -p build/typed/cdcnet
	cp -r cdcnet/* daemon proto deploy build/typed/cdcnet
	find build/typed -name '*.so' -delete
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../mypy cdcnet
	for kernel in $(filter-out %.h,$(KERNELS)); do \
	    path=$${kernel#cdcnet/}; \
	    sed -nE 's/^ *(from|c?import) (cdcnet[a-z_.]*).*/import \2/p' $$kernel \
	        >> build/typed/cdcnet/$${path%.*}.py; \
	done
	cd build/typed && ../../$(BIN)/lint-imports --no-cache --no-logo ../../pyproject.toml

# The newest Python of conda-forge, which is built against old headers, for test_other_pythons.py.
# It builds from a copy, so that it can run beside the other targets.
conda:
	rm -rf build/conda
	micromamba create --quiet --yes --prefix $(CURDIR)/build/conda --channel conda-forge python pip
	mkdir build/conda/source
	cp -r $(SOURCES) deploy setup.py pyproject.toml README.md LICENSE build/conda/source
	build/conda/bin/pip install --quiet 'build/conda/source[parquet]'
	PYTHONDONTWRITEBYTECODE= build/conda/bin/python -P -c 'import cdcnet.daemon.worker.service'

# The tests of S3 start this server.
seaweedfs:
	micromamba create --quiet --yes --prefix $(CURDIR)/build/seaweedfs --channel conda-forge seaweedfs

# It is not in the `test` extra, as PyPI's build takes several GB. The import compiles it once, where
# the tests' ranks would all do so at the same time.
torch: .venv/built
	$(BIN)/pip install --quiet torch==2.13.0 torchdata scikit-learn accelerate transformers lightning webdataset
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -c 'import torch._dynamo, torch.distributed.run'

clean:
	rm -rf .venv build dist *.egg-info
	find $(SOURCES) -name '*.so' -delete

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/built: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/built-test: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch .venv/built $@

.venv/built-lint: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	touch .venv/built .venv/built-test $@
