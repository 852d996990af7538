title: Clustering longitudinal associations
author: the fmflcm developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", _build, dist, data, fmflcm, tests, book/_ext, book/analyses, book/_static, README.md]

# `make book` executes the chapters in place first, because Jupyter Book's cache does not notice
# changes to the module.
execute:
  execute_notebooks: "off"
  # A warning or a progress bar in a chapter fails the build.
  stderr_output: warn

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath, substitution]

bibtex_bibfiles:
  - book/references.bib

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx.ext.mathjax
    - sphinx-mathjax-offline
  local_extensions:
    publishing: book/_ext
    stored_outputs: book/_ext
  recursive_update: true
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [book.js]
    html_theme_options:
      use_download_button: true
    napoleon_google_docstring: false
    napoleon_use_ivar: true
    nb_merge_streams: true
