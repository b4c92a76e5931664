# There is no `nav`: every page under docs/ is listed, and docs/hooks.py adds the home page and
# the API reference.
site_name: jaxlik
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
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
