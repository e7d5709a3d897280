# Zensical reads this file. Build with `python docs/site.py`, which first gathers the pages.
site_name: pyrqpd
site_description: Quantile regression for panel data with fixed effects
docs_dir: build/manual
theme:
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
extra_javascript: [mathjax.js]
markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: alphabetical
            merge_init_into_class: false
            filters: ["!^_"]
nav:
  - Home: index.md
  - Guide: guide.md
  - Using pyrqpd:
      - estimators.md
      - diagnostics.md
      - which-bootstrap.md
      - bias.md
      - formulas.md
      - data.md
      - results.md
      - long-runs.md
      - limits.md
      - upgrading.md
  - Vignettes:
      - vignettes/getting_started.md
      - vignettes/migrating_from_r.md
      - vignettes/difference_in_differences.md
      - vignettes/inference.md
      - vignettes/comparing_estimators.md
      - vignettes/choosing_lambda.md
      - vignettes/tables_and_figures.md
      - vignettes/large_panels.md
      - vignettes/validating_with_r.md
  - Reference: [api.md, reference.md, method.md, solver.md, references.md]
  - Evidence: [r-parity.md, paper.md, performance.md]
  - Development: [architecture.md]
