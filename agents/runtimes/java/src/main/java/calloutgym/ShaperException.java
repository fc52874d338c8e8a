package calloutgym;

import java.io.IOException;

/** A shaper's folder cannot be served. The message names the file, the cause and the fix. */
public final class ShaperException extends IOException {
  private static final long serialVersionUID = 1;

  ShaperException(String message, Throwable cause) {
    super(message, cause);
  }
}
