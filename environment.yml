# conda env create -f environment.yml, from this folder. The versions are the tested ones.
name: episweep
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - -c constraints.txt
      - -e .[s3,excel]
