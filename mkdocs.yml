site_name: phjax
site_description: Phase-type distributions and ruin theory in JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - distributions.md
  - fitting.md
  - tails.md
  - regression.md
  - refitting.md
  - bayes.md
  - risk.md
  - arrivals.md
  - any-claims.md
  - storage.md
  - accuracy.md
  - performance.md
  - validation.md
  - papers.md
  - from-r.md
  - troubleshooting.md
  - glossary.md
  - reference.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            show_source: false
