file_name: catalog.csv
ra_col: ra
dec_col: dec
ra_units: deg
dec_units: deg
noisy_col: noisy   # the classifier's label, for every object
truth_col: truth   # 0 or 1, and empty where there is no spectrum
mask_file: mask.fits

min_sep: 2.5
max_sep: 60
nbins: 8
sep_units: arcmin
npatch: 30

engine: auto         # more accurate than the trees, and usually quicker
mask_counts: exact   # DR and RR from the mask itself, without randoms
correction: blend    # quiet even with few spectra

plot_file_name: wtheta.png
# nn_file_name: wtheta.fits   # to keep the result
