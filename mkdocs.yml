site_name: multiscale_jax
site_dir: out/site
theme: readthedocs
nav:
  - Choosing a solver: index.md
  - From CVXPY or SciPy: switching.md
  - SciPy's minimize: scipy.md
  - Constraints: constraints.md
  - What a result proves: results.md
  - Precision and limits: precision.md
  - JAX, derivatives and devices: jax.md
  - The papers: papers.md
  - Benchmarks: benchmarks.md
  - Notebooks:
      - Three solvers: notebooks/quickstart.md
      - A portfolio: notebooks/portfolio.md
      - The worst case: notebooks/worst_case.md
      - Curvature at several scales: notebooks/multiscale.md
      - Depth against work: notebooks/depth_and_work.md
      - A batch of controllers: notebooks/batches.md
      - A scaling experiment: notebooks/scaling.md
  - Upgrading: upgrading.md
  - API reference: api.md
  - Contributing: contributing.md
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/run_notebooks.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members: false
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
