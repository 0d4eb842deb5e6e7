PYTHON ?= python3
VENV ?= .venv
RUN := PYTHONPATH=$(CURDIR) $(VENV)/bin/python
# With a GPU present, the CUDA build of JAX is installed and everything runs on it.
CUDA := $(shell nvidia-smi -L >/dev/null 2>&1 && echo ,cuda)
export XLA_PYTHON_CLIENT_PREALLOCATE := false

# A machine with a GPU may have no network, so `make gpu` takes a Python that has its packages as it is.
GPU_NEEDS := "import importlib.util as u; exit(not all(map(u.find_spec, ['jax', 'optax', 'chex', 'pytest'])))"
GPU_PYTHON := $(shell $(PYTHON) -c $(GPU_NEEDS) && echo $(PYTHON))
GPU_RUN := env PYTHONPATH=$(CURDIR)$(addprefix :,$(PYTHONPATH)) $(or $(GPU_PYTHON),$(VENV)/bin/python)
# Compiling is most of its time, so its tests run in several processes.
JOBS ?= $(shell $(PYTHON) -c "import os; print(min(os.cpu_count(), 16))")
# For the CPU's programs that are not timed against a GPU's. Its older emitters compile three times as fast.
QUICK_CPU := XLA_FLAGS="$(XLA_FLAGS) --xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true"

.PHONY: demo test gpu h100 lint docs bench notebooks

demo: $(VENV)/demo.done
	MPLBACKEND=Agg $(RUN) notebooks/quickstart.py

test: $(VENV)/test.done
	$(RUN) -m pytest --numprocesses auto --dist worksteal $(TESTS)

gpu: $(if $(GPU_PYTHON),,$(VENV)/gpu.done)
	seq $(JOBS) | $(QUICK_CPU) xargs -P $(JOBS) -I {} $(GPU_RUN) -m pytest -q --confcutdir=tests/gpu tests/gpu --part {}/$(JOBS)
	$(if $(CUDA),,$(QUICK_CPU)) $(GPU_RUN) -m bench.gpu $(PARTS)

h100: $(VENV)/h100/done
	PATH=$(abspath $(VENV))/h100/nvidia/cu13/bin:$$PATH PYTHONPATH=$(CURDIR):$(VENV)/h100 $(VENV)/bin/python -m bench.h100 $(PARTS)

# XLA's GPU compiler, without CUDA's libraries. It lies apart, since JAX would try to start it in every process.
$(VENV)/h100/done: $(VENV)/gpu.done
	version=$$($(RUN) -c "import jaxlib; print(jaxlib.__version__)") && \
	$(VENV)/bin/python -m pip install --quiet --no-deps --upgrade --target $(@D) \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version "nvidia-cuda-nvcc==13.0.*" "nvidia-nvvm==13.0.*"
	touch $@

lint: $(VENV)/dev.done
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/dev.done
	$(VENV)/bin/mkdocs build --strict

bench: $(VENV)/bench.done
	$(RUN) -m bench.speed $(PARTS)

notebooks: $(VENV)/notebooks.done
	$(VENV)/bin/jupytext --quiet --to ipynb --update notebooks/*.py
	$(RUN) -m jupyterlab notebooks

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.done: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*$(CUDA)]"
	touch $@
