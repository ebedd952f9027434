"""Find the changes in a simulated flood scene, or in the NetCDF file given as an argument."""

from pymc_cgssm.quickstart import main

if __name__ == "__main__":
    main()
