name: bayesfanova
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - arviz>=0.23
  - chardet>=7.7
  - click>=8.1
  - cloudpickle>=3.0
  - h5netcdf>=1.8
  - h5py>=3.13
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - numba>=0.61.2
  - numpy>=2.2.2
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pillow>=10.3
  - psutil>=5.9
  - pymc>=5.28
  - pytensor>=2.38
  - pywavelets>=1.6
  - rich>=13.7.1
  - scipy>=1.15.2
  - threadpoolctl>=3.1
  - xarray>=2025.8
  - pip
  - pip:
      - mat-io>=1.0
      - --editable .
