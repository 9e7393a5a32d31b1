"""Magnetic textures: what each looks like, its coordinates and its symmetries."""
