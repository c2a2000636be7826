site_name: pyro-jackknife
docs_dir: output/pages
site_dir: output/site
use_directory_urls: false
exclude_docs: tutorials/*.py
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [docs/site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: {toc_depth: 2}
  - pymdownx.superfences
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Start: README.md
  - The model:
      - docs/statistical-model.md
      - docs/models.md
      - docs/simulators.md
      - docs/regimes.md
  - Data:
      - docs/data.md
      - docs/files.md
  - Methods:
      - docs/methods.md
      - docs/posteriors.md
      - docs/ensembles.md
  - Results:
      - docs/results.md
      - docs/judging.md
      - docs/growth.md
      - docs/populations.md
  - Running it:
      - docs/pyro.md
      - docs/from-pyro.md
      - docs/streams.md
      - docs/devices.md
      - docs/cli.md
  - How it works:
      - docs/jackknife.md
      - docs/sampler.md
      - docs/evidence.md
  - Tutorials:
      - About them: tutorials/README.md
      - tutorials/1_the_jackknife_filter.ipynb
      - tutorials/2_your_own_model.ipynb
      - tutorials/3_jackknife_bayes_svi_nuts.ipynb
      - tutorials/4_which_filter.ipynb
      - tutorials/5_ppeim_and_amm.ipynb
      - tutorials/6_a_plate_of_growth_curves.ipynb
      - tutorials/7_a_population_with_doses.ipynb
      - tutorials/8_an_epidemic_of_counts.ipynb
      - tutorials/9_regimes.ipynb
      - tutorials/10_known_physics_and_a_network.ipynb
  - Appendices:
      - docs/api.md
      - docs/equivalents.md
      - docs/papers.md
      - CHANGELOG.md
      - CONTRIBUTING.md
