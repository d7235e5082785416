"""The functions behind `import breathline`."""
