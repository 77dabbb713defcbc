"""tensorparse"""
