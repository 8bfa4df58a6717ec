# yaml-language-server: $schema=schema.json
#
# Merchants whose tokens you already have, so that they need not consent again.
# For more than a few, use `clover-sidecar import`.

clover:
  environment: sandbox
  app_id: ABCDEFGH12345
  app_secret_file: secrets/app-secret

merchants:
  default: MERCHANT00001 # for calls that name no merchant
  seeds:
    # The sidecar spends this token and owns the chain: stop whatever else refreshes it.
    - id: MERCHANT00001
      refresh_token_file: secrets/refresh-token
    # A non-expiring token from before v2/OAuth is migrated to a pair.
    - id: MERCHANT00002
      legacy_token_file: secrets/legacy-token
    # Tokens from the merchant's dashboard are sent as they are.
    - id: MERCHANT00003
      api_token_file: secrets/api-token
      ecommerce_token_file: secrets/ecommerce-token
      # ecommerce_public_key_file: for card tokenization. The two Ecommerce keys also work alone.

# A refresh token works once. Without a store, a restart would find only the spent one.
store:
  path: /var/lib/clover-sidecar
  key_file: secrets/store-key
