PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := torch==2.13.0
DATA ?= ../shared/data

.PHONY: demo test lint benchmark screenshots system

demo: $(VENV)/.viewer system
	$(BIN)/brainprep run Resources/Samples/Colin27.nii.gz -o demo
	QT_QPA_PLATFORM=offscreen $(BIN)/brainprep view Resources/Samples/Colin27.nii.gz --screenshot demo/window.png
	@echo "The results are in demo/Colin27, and a screenshot in demo/window.png."
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ] || [ "$$(uname)" = Darwin ]; then $(BIN)/brainprep view demo; fi

test: $(VENV)/.test system
	$(BIN)/pytest

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.benchmark system
	PYTHONPATH=Testing $(BIN)/python -m benchmarks --data $(DATA) $(PARTS)

screenshots: $(VENV)/.viewer system
	$(BIN)/python docs/screenshots.py

system:
	@sh .ci/system-libraries

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.viewer $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(TORCH) --editable ".[$*]"
	@touch $@

# The peers pin old versions of what they share with us, so they come without their dependencies.
$(VENV)/.benchmark: $(VENV)/.test Testing/benchmarks/peers.txt
	$(BIN)/pip install --quiet $(TORCH) --editable ".[benchmark]"
	$(BIN)/pip install --quiet --no-deps --requirement Testing/benchmarks/peers.txt
	@touch $@
