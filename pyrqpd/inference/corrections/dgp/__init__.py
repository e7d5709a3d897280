"""The data-generating process from which the simulation of bias draws its panels: Method (8.1).

    y_it = a_i + x_it'b + sigma_i h((x_it - mean x_i)'g) Q(z_it)

`coordinates` prepares x and y, `likelihood` fits b, g, the units' scales and the persistence of z,
`error_law` fits Q, and `process` draws panels and knows their true coefficients.
"""
