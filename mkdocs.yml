site_name: jaxlik
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
# The README's table has the same order. docs/hooks.py makes the pages that are not under docs/, and
# fills the two empty sections.
nav:
  - index.md
  - tutorial.md
  - Guides:
      - models.md
      - recommended.md
      - custom-models.md
      - mixed-models.md
      - joint-tests-and-reml.md
      - simulation.md
      - running-studies.md
      - checking.md
      - Notebooks: []
  - Plugins:
      - meta.md
      - meta-dependent.md
      - mixed.md
      - control-rate.md
      - control-rate-exact.md
      - rates.md
      - rates-stratified.md
      - rates-paired.md
      - writing-a-plugin.md
  - Reference:
      - statistics.md
      - input-files.md
      - coming-from-r.md
      - glossary.md
      - Python API: []
  - Evidence:
      - recommended-evidence.md
      - meta-evidence.md
      - control-rate-coverage.md
      - rates-coverage.md
      - published-results.md
      - performance.md
  - Internals:
      - search.md
      - architecture.md
      - contributing.md
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # One entry may describe several arguments; tests/project/test_reference.py checks them.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: ["docs/hooks.py:DoctestSections"]
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            # The released names that only repeat a documented one.
            filters: ["!^_", "!^(z|mc_error|param|left|right|left_average|right_average)$", "!_left$"]
