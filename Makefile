PYTHON ?= python3
VENV ?= .venv
RUN := PYTHONPATH=$(CURDIR) $(VENV)/bin/python
# With a GPU present, the CUDA build of JAX is installed and everything runs on it.
CUDA := $(shell nvidia-smi -L >/dev/null 2>&1 && echo ,cuda)
export XLA_PYTHON_CLIENT_PREALLOCATE := false

.PHONY: demo test lint docs bench notebooks

demo: $(VENV)/demo.done
	MPLBACKEND=Agg $(RUN) notebooks/quickstart.py

test: $(VENV)/test.done
	$(RUN) -m pytest --numprocesses auto --dist worksteal $(TESTS)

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
