site_name: Equicon
site_description: Structural demand models as equilibrium-constrained programs
# Plain .html links, so that the built site can also be read straight from the disk.
use_directory_urls: false

nav:
  - Home: index.md
  - Tutorials:
      - installing.md
      - getting-started.md
      - study.md
      - scanner-study.md
      - tutorials/nested-logit.md
      - tutorials/blp-1995.md
      - tutorials/petrin.md
      - lessons.md
  - How-to guides:
      - choosing.md
      - data.md
      - extensions.md
      - pricing.md
      - reports.md
      - studies.md
      - troubleshooting.md
      - pyblp.md
      - modelling.md
      - pyomo.md
  - Explanations:
      - diagnostics.md
      - solvers.md
      - models/blp.md
      - models/gowrisankaran-rysman.md
      - models/melnikov.md
      - models/carranza.md
      - models/berry-pakes.md
      - models/hendel-nevo.md
      - models/rust.md
      - performance.md
      - architecture.md
  - Reference:
      - reference.md
      - results.md
      - notation.md
      - api.md

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [theme/extra.css]
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/theme/hooks.py]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
