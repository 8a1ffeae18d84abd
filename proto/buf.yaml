version: v2
modules:
  - path: .
    excludes:
      - python
lint:
  use:
    - STANDARD
  ignore_only:
    # CERTIFICATE_REFUSAL_NONE is a real answer, that the issuer agreed, and not an unset field.
    ENUM_ZERO_VALUE_SUFFIX:
      - peerlot/wire/v1/enrolment.proto
