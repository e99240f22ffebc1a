openapi: 3.1.0
info:
  title: mydata-relay provider link
  version: "1"
  description: >-
    What a provider builds to stand behind the relay; link.md explains the flows. Data calls
    have the standard's own paths and shapes, which `mydata-relay openapi` prints.
tags:
  - { name: provider, description: Served by the provider and called by the relay }
  - { name: relay, description: "Served by the relay's partner listener" }
security: [{ mutualTLS: [] }, {}]
paths:
  /link/v1/health:
    get:
      tags: [provider]
      operationId: health
      responses:
        2XX: { description: The provider can serve }
        default: { description: It cannot }
  /link/v1/login-result:
    post:
      tags: [provider]
      operationId: loginResult
      summary: Exchange the ticket of a web login for the subject's CI
      parameters: [{ $ref: "#/components/parameters/TranId" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [org_code, session, ticket]
              properties:
                org_code: { $ref: "#/components/schemas/OrgCode" }
                session: { $ref: "#/components/schemas/Session" }
                ticket: { type: string, maxLength: 128 }
      responses:
        "200":
          description: The subject who logged in
          content:
            application/json:
              schema:
                type: object
                required: [ci]
                properties:
                  ci: { $ref: "#/components/schemas/Ci" }
                  under_age: { type: boolean, default: false }
        4XX: { description: "The ticket is unknown, used or of another session" }
  /link/v1/membership:
    post:
      tags: [provider]
      operationId: membership
      summary: Ask whether a subject is the provider's customer
      parameters: [{ $ref: "#/components/parameters/TranId" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [org_code]
              oneOf: [{ required: [ci] }, { required: [user_id] }]
              properties:
                org_code: { $ref: "#/components/schemas/OrgCode" }
                ci: { $ref: "#/components/schemas/Ci" }
                user_id: { $ref: "#/components/schemas/UserId" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [is_member]
                properties:
                  is_member: { type: boolean }
                  action:
                    type: string
                    enum: [refuse]
                    description: Refuses the signed consent that the relay is about to grant
                  ground:
                    type: integer
                    minimum: 1
                    maximum: 11
                    description: With `action`, the item of 개인정보 보호법 시행령 제42조의8 제1항
  /link/v1/resident-number:
    post:
      tags: [provider]
      operationId: holdsNumber
      summary: All-sector. Ask whether the provider holds a resident registration number
      parameters: [{ $ref: "#/components/parameters/TxId" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [org_code, resident_number]
              properties:
                org_code: { $ref: "#/components/schemas/OrgCode" }
                resident_number: { $ref: "#/components/schemas/ResidentNumber" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [is_held]
                properties:
                  is_held: { type: boolean }
  /link/v1/ci:
    post:
      tags: [provider]
      operationId: deliverCi
      summary: All-sector. Give the provider the CI of that number. It may arrive again
      parameters: [{ $ref: "#/components/parameters/TxId" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [org_code, resident_number, ci]
              properties:
                org_code: { $ref: "#/components/schemas/OrgCode" }
                resident_number: { $ref: "#/components/schemas/ResidentNumber" }
                ci: { $ref: "#/components/schemas/Ci" }
      responses:
        2XX: { description: The CI is stored with the customer }
        default: { description: The subject is told to try again later }
  /link/v1/signing-keys:
    post:
      tags: [provider]
      operationId: signingKeys
      summary: All-sector. Ask for the keys with which the provider signs ID tokens
      parameters: [{ $ref: "#/components/parameters/TxId" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [org_code]
              properties:
                org_code: { $ref: "#/components/schemas/OrgCode" }
      responses:
        "200":
          description: A JWK Set (RFC 7517). Keys other than RSA are passed over
          content:
            application/json:
              schema:
                type: object
                required: [keys]
                properties:
                  keys: { type: array, items: { type: object, required: [kid, kty] } }
  /link/v1/credentials:
    get:
      tags: [relay]
      operationId: credentials
      summary: All-sector. Fetch the credentials that recipients hold for this provider
      parameters:
        - $ref: "#/components/parameters/TxId"
        - $ref: "#/components/parameters/Source"
        - $ref: "#/components/parameters/Destination"
      responses:
        "200":
          description: Those that are not blocked
          content:
            application/json:
              schema:
                type: object
                required: [rsp_code, credentials]
                properties:
                  credentials:
                    type: array
                    items:
                      type: object
                      required: [recipient, service_cd, service_name, client_id, client_secret_sha256, redirect_uris, app_schemes]
  /link/v1/stop:
    post:
      tags: [relay]
      operationId: stop
      summary: Refuse or suspend a consent, or lift the provider's own suspension
      description: In the all-sector regime, x-api-tx-id, x-src-inst-cd and x-dst-inst-cd replace x-api-tran-id
      parameters: [{ $ref: "#/components/parameters/TranId" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [action]
              anyOf: [{ required: [consent_id] }, { required: [ci] }]
              properties:
                ci: { $ref: "#/components/schemas/Ci" }
                consent_id: { type: string, pattern: "^[0-9a-f]{32}$" }
                action: { enum: [refuse, suspend, resume] }
                ground: { type: integer, minimum: 1, maximum: 11, description: Needed unless it resumes }
      responses:
        "200":
          description: It is kept with the consent. A repeat changes nothing
          content:
            application/json:
              schema:
                type: object
                required: [rsp_code, changed_cnt, is_suspended]
                properties:
                  changed_cnt: { type: string, pattern: "^[0-9]+$" }
                  is_suspended: { $ref: "#/components/schemas/Flag" }
        default: { description: "`rsp_code` says why not" }
  /link/v1/withdrawal:
    post:
      tags: [provider]
      operationId: withdrawal
      summary: Tell the provider that a consent was withdrawn. A notice may arrive twice
      parameters: [{ $ref: "#/components/parameters/TranId" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [org_code, consent_id, recipient, client_id, withdrawn_at, reason]
              oneOf: [{ required: [ci] }, { required: [user_id] }]
              properties:
                user_id: { $ref: "#/components/schemas/UserId" }
                org_code: { $ref: "#/components/schemas/OrgCode" }
                consent_id: { type: string, pattern: "^[0-9a-f]{32}$" }
                ci: { $ref: "#/components/schemas/Ci" }
                recipient: { $ref: "#/components/schemas/OrgCode" }
                client_id: { type: string, maxLength: 50 }
                withdrawn_at: { type: string, format: date-time }
                reason: { type: string }
      responses:
        2XX: { description: Taken }
        default: { description: The relay sends it again later }
  /link/v1/sessions/{session}/login:
    parameters:
      - $ref: "#/components/parameters/Session"
      - $ref: "#/components/parameters/TranId"
    post:
      tags: [relay]
      operationId: appLogin
      summary: Say who logged in, and get what the app's consent screen shows
      security: [{ mutualTLS: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [ci]
              properties:
                ci: { $ref: "#/components/schemas/Ci" }
      responses:
        "200":
          description: What to show, or the ways back if this is not the subject whom the recipient named
          content:
            application/json:
              schema:
                oneOf:
                  - type: object
                    required: [recipient, recipient_name, service_name, max_end_date]
                    properties:
                      recipient: { $ref: "#/components/schemas/OrgCode" }
                      recipient_name: { type: string }
                      service_name: { type: string }
                      max_end_date: { $ref: "#/components/schemas/Date" }
                      earlier: { $ref: "#/components/schemas/Terms" }
                  - $ref: "#/components/schemas/WaysBack"
        default: { $ref: "#/components/responses/Refusal" }
  /link/v1/sessions/{session}/consent:
    parameters:
      - $ref: "#/components/parameters/Session"
      - $ref: "#/components/parameters/TranId"
    post:
      tags: [relay]
      operationId: appConsent
      summary: Submit what the subject agreed to
      security: [{ mutualTLS: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [ci, terms]
              properties:
                ci: { $ref: "#/components/schemas/Ci" }
                terms: { $ref: "#/components/schemas/Terms" }
      responses:
        "200": { $ref: "#/components/responses/WaysBack" }
        default: { $ref: "#/components/responses/Refusal" }
  /link/v1/sessions/{session}/cancel:
    parameters:
      - $ref: "#/components/parameters/Session"
      - $ref: "#/components/parameters/TranId"
    post:
      tags: [relay]
      operationId: appCancel
      summary: Say that the subject cancelled
      security: [{ mutualTLS: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema: { type: object }
      responses:
        "200": { $ref: "#/components/responses/WaysBack" }
        default: { $ref: "#/components/responses/Refusal" }
components:
  securitySchemes:
    mutualTLS: { type: mutualTLS }
  parameters:
    TranId:
      name: x-api-tran-id
      in: header
      required: true
      schema: { type: string, pattern: "^[A-Za-z0-9]{10}[MSRCPA][A-Z0-9]{14}$" }
    TxId:
      name: x-api-tx-id
      in: header
      required: true
      description: A UUID of version 7. In the all-sector regime it replaces x-api-tran-id in every call
      schema: { type: string, format: uuid }
    Source: { name: x-src-inst-cd, in: header, required: true, schema: { $ref: "#/components/schemas/OrgCode" } }
    Destination: { name: x-dst-inst-cd, in: header, required: true, schema: { $ref: "#/components/schemas/OrgCode" } }
    Session:
      name: session
      in: path
      required: true
      schema: { $ref: "#/components/schemas/Session" }
  responses:
    WaysBack:
      description: The session is decided. A repeat gets the same outcome
      content:
        application/json:
          schema: { $ref: "#/components/schemas/WaysBack" }
    Refusal:
      description: 40001 leaves the session open; 40402 means that it is unknown, expired or another provider's
      content:
        application/json:
          schema:
            type: object
            required: [rsp_code, rsp_msg]
            properties:
              rsp_code: { type: string }
              rsp_msg: { type: string }
  schemas:
    OrgCode: { type: string, pattern: "^[A-Za-z0-9]{1,12}$" }
    Ci: { type: string, pattern: "^[A-Za-z0-9+/=]{1,100}$" }
    Session: { type: string, pattern: "^[0-9a-f]{64}$" }
    ResidentNumber: { type: string, pattern: "^[0-9]{13}$" }
    UserId: { type: string, maxLength: 255, description: "All-sector: an ID token's sub, in place of the CI" }
    Date: { type: string, pattern: "^[0-9]{8}$" }
    Flag: { enum: ["true", "false"] }
    Cycle: { type: string, pattern: "^1/[1-4]?w$" }
    WaysBack:
      type: object
      required: [redirect_url, app_return_url]
      properties:
        redirect_url: { type: string, description: "The recipient's callback, with the code or the error" }
        app_return_url: { type: string, description: "The recipient's app, with rsp_code 01, 02 or 03" }
        consent_id: { type: string, pattern: "^[0-9a-f]{32}$", description: If the subject agreed }
    Terms:
      type: object
      required: [is_scheduled, end_date, period, purpose, target_info]
      properties:
        is_scheduled: { $ref: "#/components/schemas/Flag" }
        fnd_cycle: { $ref: "#/components/schemas/Cycle" }
        add_cycle: { $ref: "#/components/schemas/Cycle" }
        end_date: { $ref: "#/components/schemas/Date" }
        period: { $ref: "#/components/schemas/Date" }
        purpose: { type: string, description: At most 150 bytes of UTF-8 }
        is_consent_trans_memo: { $ref: "#/components/schemas/Flag" }
        is_consent_merchant_name_regno: { $ref: "#/components/schemas/Flag" }
        is_consent_trans_category: { $ref: "#/components/schemas/Flag" }
        target_info:
          type: array
          items:
            type: object
            required: [scope]
            properties:
              scope: { type: string }
              asset_list:
                type: array
                description: Required for a scope that has assets. The single asset `all_asset` means all
                items:
                  type: object
                  required: [asset]
                  properties:
                    asset: { type: string }
                    seqno: { type: string }
