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
      - napari.md
      - gallery.md
      - quality.md
  - Use:
      - options.md
      - psf.md
      - files.md
      - experiments.md
      - flaws.md
      - pipelines.md
      - limits.md
      - api.md
      - upgrading.md
  - Understand:
      - default.md
      - priors.md
      - method.md
      - paper.md
      - speed.md
      - kernels.md
      - development.md
      - references.md
