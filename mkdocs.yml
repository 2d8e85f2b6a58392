site_name: hybrax
site_description: Differentiable simulation of hybrid dynamical systems in JAX
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  tools/*
  !tools/site.css
hooks: [docs/tools/hooks.py]
watch: [README.md, notebooks, src]
extra_css: [tools/site.css]

theme:
  name: material
  font: false  # The site loads nothing from elsewhere.
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections]

# The hooks make the pages index.md, notebooks/ and source/ from the rest of the repository.
not_in_nav: source/
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - migrating.md
      - glossary.md
  - Write a model:
      - modelling.md
      - switches.md
      - events.md
      - mechanics.md
      - space.md
  - Run it:
      - running.md
      - steps.md
      - debugging.md
      - jax.md
      - compile-time.md
      - ensembles.md
      - plots-and-cli.md
  - Analyse and control it:
      - sensitivity.md
      - orbits.md
      - bifurcations.md
      - optimisation.md
      - feedback.md
      - sweeps.md
  - How it works:
      - limit.md
      - relaxation.md
      - paper.md
      - code-map.md
      - trials.md
  - Reference:
      - api.md
      - benchmarks.md
  - Notebooks:
      - notebooks/getting_started.md
      - notebooks/paper.md
      - notebooks/compass_gait.md
      - notebooks/impact_oscillator.md
      - notebooks/hopper.md
      - notebooks/tosses.md
      - notebooks/optimisation.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/tools/reference.py]
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
