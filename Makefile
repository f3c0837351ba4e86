# Each target installs what it needs into its own virtual environment under $(VENV).
PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-slow test-gpu lint docs bench cortex-m4 gpu-report gpu-check
.PRECIOUS: $(VENV)/%/installed

demo: $(VENV)/examples/installed
	$(VENV)/examples/bin/python examples/storm_tracks.py

test: $(VENV)/dev/installed
	$(VENV)/dev/bin/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/dev/installed
	$(VENV)/dev/bin/python -m pytest -n 2 --dist worksteal -m slow

# The quick tests on an NVIDIA GPU, with kfjax's own kernels.
test-gpu: $(VENV)/dev,cuda/installed
	JAX_PLATFORMS=cuda,cpu KFJAX_GPU_KERNELS=1 XLA_PYTHON_CLIENT_PREALLOCATE=false \
		$(VENV)/dev,cuda/bin/python -m pytest -n auto --dist worksteal -m "not slow"

lint: $(VENV)/dev/installed
	$(VENV)/dev/bin/ruff check .
	$(VENV)/dev/bin/ruff format --check .
	$(VENV)/dev/bin/mypy

docs: $(VENV)/docs/installed
	$(VENV)/docs/bin/sphinx-build --fail-on-warning --quiet --conf-dir docs . build/site

# With an NVIDIA driver, this installs JAX's CUDA plugin, and JAX then runs on the GPU.
bench: $(VENV)/bench/installed
	if nvidia-smi >/dev/null 2>&1; then $(VENV)/bench/bin/pip install --quiet "jax[cuda13]"; fi
	$(VENV)/bench/bin/python -m benchmarks $(ROWS)

# It needs Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi, or their like.
cortex-m4: $(VENV)/plot/installed
	$(VENV)/plot/bin/python -m benchmarks.cortex_m4

gpu-report: $(VENV)/bench,cuda/installed
	$(VENV)/bench,cuda/bin/python -m benchmarks.gpu_report $(ROWS)

gpu-check: $(VENV)/bench,cuda/installed
	$(VENV)/bench,cuda/bin/python -m benchmarks.gpu_check $(ROWS)

$(VENV)/%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$*]"
	touch $@
