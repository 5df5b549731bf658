"""The Tallygate gateway: core, facade, dashboard and command line."""
