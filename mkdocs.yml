site_name: jaxopt_course
site_description: Optimisation in JAX
strict: true
use_directory_urls: false
hooks: [manual/hooks.py]
not_in_nav: /source/**
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_named_value: false, returns_multiple_items: false}

nav:
  - index.md
  - The course:
      - Overview: course/index.md
      - course/one_dimension.md
      - course/steepest_descent.md
      - course/conjugate_gradients.md
      - course/newton.md
      - course/gauss_newton.md
      - course/constraints.md
      - course/global.md
      - course/reading.md
  - Using the library:
      - choosing.md
      - examples.md
      - comparing.md
      - results.md
      - transforms.md
      - pitfalls.md
      - watching.md
      - migrating.md
      - libraries.md
  - Kinds of problem:
      - methods.md
      - constraints.md
      - nonsmooth.md
      - fitting.md
      - statistics.md
      - sparse.md
      - one_dimension.md
      - equations.md
      - programs.md
      - warm_starts.md
      - global.md
      - analysis.md
  - Reference:
      - api.md
      - benchmarks.md
      - Architecture: architecture.md
      - contributing.md
