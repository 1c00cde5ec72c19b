_target_: torchmv.experiments.initial_file.ParticleFile
path: ??? # .npy, .npz, .pt, XYZ, a LAMMPS dump or delimited text, with a row per particle
columns: null # the coordinates, by name or by position from 0; null takes all but an index
coordinates: ${coordinates} # without `columns`, these are taken if the file has them all
key: null # the array to take from a .npz or .pt file that holds several
resample: false # true draws `particles` from the file, with replacement

# For text files, and needed only where an error message asks for one.
header: null # whether the first row names the columns
index: null # whether the first column labels the particles
delimiter: null # comma, semicolon, tab, space or the character
decimal: null # point or comma
skip_lines: 0
skip_footer: null # the lines to skip at the end; null detects closing text and totals
frame: null # of an XYZ file or a LAMMPS dump; 0 is the first, -1 the last
encoding: null # the code page of a file without a byte-order mark
