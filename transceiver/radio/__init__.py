"""One small interface to everything that carries samples."""
