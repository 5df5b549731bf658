"""Rollups: tables of counts that reports read in place of the records that they stand for."""
