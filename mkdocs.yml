site_name: multiscale_jax
site_dir: out/site
theme: readthedocs
nav:
  - Choosing a solver: index.md
  - What a result proves: results.md
  - Precision and limits: precision.md
  - JAX, derivatives and devices: jax.md
  - The papers: papers.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Contributing: contributing.md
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
