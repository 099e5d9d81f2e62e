"""From a density to its potential: the data, the initial state, the methods and the error bars."""
