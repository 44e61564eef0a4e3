site_name: epgraph
use_directory_urls: false
hooks: [docs/api_hook.py]
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [attr_list, tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters:
              - "!^_"
              - "!^(as_selection|batches|entries|terms|declaration|describe|anchors|scatter|nearest)$"
              - "!^(matern_log_determinant|project_geometry|log_kernel|bulk|is_negative)$"
              - "!^(equations|given|at_each|needs|lies_in|is_discrete|needs_known_parameters|domains)$"
              - "!^(choose_parameters|integrate_over|by_messages|iterate|result|remedy)$"
              - "!^(begin|finish|first_guess|make_backbone|make_belief|make_loop|estimate|log_z)$"
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - Start:
      - first-model.md
      - ep-in-pictures.md
      - command-line.md
      - coming-from.md
  - Models:
      - models.md
      - parameters.md
      - mixtures.md
      - gaussian-processes.md
      - state-space.md
      - point-patterns.md
      - space-time.md
      - diffusions.md
      - reaction-networks.md
      - loopy-graphs.md
      - distributed.md
  - Inference:
      - solvers.md
      - messages.md
      - learning.md
      - structure-learning.md
      - samplers.md
      - troubleshooting.md
      - extending.md
  - Reference:
      - api.md
      - reading-files.md
      - plotting.md
      - file-format.md
      - running.md
      - sparse.md
      - architecture.md
      - limits.md
      - methods-compared.md
      - benchmarks.md
