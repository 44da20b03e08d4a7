site_name: fastdeblur
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - microscopy.md
      - astronomy.md
      - viewers.md
      - measuring.md
      - series.md
      - gallery.md
      - quality.md
  - Use:
      - options.md
      - psf.md
      - files.md
      - experiments.md
      - pipelines.md
      - messages.md
      - limits.md
      - glossary.md
      - api.md
      - upgrading.md
  - Understand:
      - default.md
      - method.md
      - paper.md
      - speed.md
      - development.md
      - references.md
