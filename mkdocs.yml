site_name: bayes_rs
site_description: Bayesian road-safety models, from a spreadsheet to an answer that you can defend
strict: true
hooks: [manual/pages.py]
watch: [bayes_rs, notebooks]

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: blue }
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]

validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }

markdown_extensions:
  - tables
  - attr_list
  - md_in_html
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Start:
      - What do you want to know?: index.md
      - Your first report: first-report.md
      - Glossary: glossary.md
  - Questions:
      - Did the law work?: laws.md
      - What does a variable do?: effects.md
      - Is this month unusual?: monitoring.md
      - Will we meet the target?: forecasts.md
      - Why did deaths change?: explaining.md
      - How do we compare?: countries.md
      - Which sites are dangerous?: counts.md
      - Where is it worst?: places.md
      - What should the budget buy?: roads.md
  - Data and reports:
      - Input files: input-files.md
      - What a model does with your table: tables.md
      - Totals and late figures: totals.md
      - Checks: checks.md
      - Reports: reports.md
      - Studies and the command line: studies.md
      - Bundled data: data/README.md
  - Models:
      - StateSpace and LatentRisk: state-space.md
      - Arima: arima.md
      - Smeed: smeed.md
      - Growth and Prognosis: prognosis.md
      - BoxCox and Drag: drag.md
  - Notebooks: []  # manual/pages.py lists them
  - Reference:
      - Formulas, priors and notebooks: python.md
      - Models: reference/models.md
      - Results: reference/results.md
      - Functions: reference/functions.md
      - Plots: reference/plots.md
      - Saved fits: saved-fits.md
  - The project:
      - Validation: validation.md
      - Benchmarks: benchmarks.md
      - Extending: extending.md
      - Architecture: architecture.md
