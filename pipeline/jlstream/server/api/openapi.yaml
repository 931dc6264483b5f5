openapi: 3.1.0
info:
  title: jlstream
  version: filled in when served
  description: >-
    The dense-vector part of Qdrant's REST API. A null field counts as left
    out. A field that is not supported gets a 4xx that names it.
security: [{}, {apiKey: []}, {bearer: []}]

paths:
  /:
    get:
      operationId: version
      summary: The release of Qdrant's API that is served, and jlstream's own version
      responses:
        "200":
          description: The versions
          content:
            application/json:
              schema:
                type: object
                required: [title, version, jlstream_version]
                additionalProperties: {type: string}
        default: &error {$ref: "#/components/responses/Error"}
  /healthz:
    get:
      operationId: health
      summary: Whether the process answers
      security: []
      responses:
        "200": &text {description: Text, content: {text/plain: {schema: {type: string}}}}
        default: *error
  /readyz:
    get:
      operationId: ready
      summary: Whether the store is open and not far behind its source
      security: []
      responses: {"200": *text, default: *error}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      responses: {"200": *text, default: *error}
  /openapi.json:
    get:
      operationId: openapi
      summary: This description
      responses:
        "200": {description: OpenAPI, content: {application/json: {schema: {type: object}}}}
        default: *error
  /dashboard:
    get:
      operationId: dashboard
      summary: A live page for operators
      responses:
        "200": {description: The page, content: {text/html: {schema: {type: string}}}}
        default: *error

  # `x-body` and `x-result` name schemas. The server spells them out, with Qdrant's envelope.
  /collections:
    get: {operationId: listCollections, summary: List the collections, x-result: Collections}
  /collections/{name}:
    parameters: &name [{$ref: "#/components/parameters/name"}]
    get: {operationId: describeCollection, summary: Describe the collection, x-result: Collection}
    put:
      operationId: createCollection
      summary: Create a collection, or succeed if the request matches the configured one
      x-body: CreateCollection
      x-result: Done
    patch: {operationId: updateCollection, summary: Merge metadata, x-body: UpdateCollection, x-result: Done}
    delete: {operationId: deleteCollection, summary: Delete a collection and its aliases, x-result: Done}
  /aliases:
    get: {operationId: listAliases, summary: List the aliases, x-result: Aliases}
  /collections/aliases:
    post: {operationId: changeAliases, summary: Change aliases all at once, x-body: AliasActions, x-result: Done}
  /collections/{name}/aliases:
    parameters: *name
    get: {operationId: collectionAliases, summary: List a collection's aliases, x-result: Aliases}
  /collections/{name}/exists:
    parameters: *name
    get: {operationId: collectionExists, summary: Whether a collection or alias exists, x-result: Exists}
  /collections/{name}/index:
    parameters: *name
    put:
      operationId: createIndex
      summary: Keep a payload key ready for filters
      x-body: CreateIndex
      x-result: Completed
  /collections/{name}/index/{key}:
    parameters:
      - {$ref: "#/components/parameters/name"}
      - {name: key, in: path, required: true, schema: {type: string, minLength: 1}, example: color}
    delete: {operationId: deleteIndex, summary: Forget a payload index, x-result: Completed}
  /collections/{name}/points/query:
    parameters: *name
    post: {operationId: query, summary: Find the nearest points, x-body: Query, x-result: Hits}
  /collections/{name}/points/query/batch:
    parameters: *name
    post: {operationId: queryBatch, summary: Answer several queries, x-body: Queries, x-result: BatchHits}
  /collections/{name}/points/query/groups:
    parameters: *name
    post: {operationId: queryGroups, summary: Group hits by a payload key, x-body: QueryGroups, x-result: Groups}
  /collections/{name}/points/search:
    parameters: *name
    post: {operationId: search, summary: The older form of query, x-body: Search, x-result: ScoredPoints}
  /collections/{name}/points/search/batch:
    parameters: *name
    post: {operationId: searchBatch, summary: Answer several searches, x-body: Searches, x-result: BatchScoredPoints}
  /collections/{name}/points/search/groups:
    parameters: *name
    post: {operationId: searchGroups, summary: Group the hits of a search, x-body: SearchGroups, x-result: Groups}
  /collections/{name}/points:
    parameters: *name
    post: {operationId: retrieve, summary: Read points by id, x-body: Retrieve, x-result: Records}
    put:
      operationId: upsert
      summary: Store all the points durably, or none
      x-body: Upsert
      x-result: Completed
  /collections/{name}/points/{id}:
    parameters:
      - {$ref: "#/components/parameters/name"}
      - {name: id, in: path, required: true, schema: {type: string, minLength: 1}, example: "1"}
    get: {operationId: retrieveOne, summary: Read one point, x-result: Record}
  /collections/{name}/points/count:
    parameters: *name
    post: {operationId: count, summary: Count points exactly, x-body: Count, x-result: Counted}
  /collections/{name}/points/scroll:
    parameters: *name
    post: {operationId: scroll, summary: List points by id or by a value, x-body: Scroll, x-result: Page}
  /collections/{name}/points/delete:
    parameters: *name
    post: {operationId: delete, summary: Delete by ids or by filter, x-body: Choice, x-result: Completed}
  /collections/{name}/points/payload:
    parameters: *name
    post: {operationId: setPayload, summary: Merge into payloads, x-body: SetPayload, x-result: Completed}
    put: {operationId: overwritePayload, summary: Replace payloads, x-body: OverwritePayload, x-result: Completed}
  /collections/{name}/points/payload/delete:
    parameters: *name
    post: {operationId: deletePayload, summary: Remove keys from payloads, x-body: DeletePayload, x-result: Completed}
  /collections/{name}/points/payload/clear:
    parameters: *name
    post: {operationId: clearPayload, summary: Empty payloads, x-body: Choice, x-result: Completed}
  /collections/{name}/points/vectors:
    parameters: *name
    put: {operationId: updateVectors, summary: Replace vectors, x-body: UpdateVectors, x-result: Completed}
  /collections/{name}/points/batch:
    parameters: *name
    post: {operationId: writeBatch, summary: Make several writes in one commit, x-body: Writes, x-result: AllCompleted}

components:
  securitySchemes:
    apiKey: {type: apiKey, in: header, name: api-key}
    bearer: {type: http, scheme: bearer}
  parameters:
    name: {name: name, in: path, required: true, schema: {type: string}}
  responses:
    Error:
      description: The request failed and changed nothing
      content:
        application/json:
          schema:
            type: object
            required: [status]
            properties:
              status: {type: object, required: [error], properties: {error: {type: string}}}
              time: {type: number}
  schemas:
    Id:
      description: 7 and "7" name one point.
      anyOf:
        - {type: integer, minimum: -9223372036854775808, maximum: 18446744073709551615}
        - {type: string, minLength: 1, maxLength: 4096}
    Ids: {type: array, items: &id {$ref: "#/components/schemas/Id"}}
    Vector: {type: array, items: {type: number, minimum: -3.4e+38, maximum: 3.4e+38}}
    Payload: {type: object}
    Key:
      description: A path into the payload, such as a.b, a[].b or a[0].
      type: string
      pattern: '^("[^"]*"|[\w-]+)(\[[0-9]*\])*(\.("[^"]*"|[\w-]+)(\[[0-9]*\])*)*$'
    Keys: {type: array, maxItems: 256, items: &key {$ref: "#/components/schemas/Key"}}
    Term: {type: [string, integer, boolean]}

    Filter:
      type: object
      additionalProperties: false
      properties:
        must: &conditions
          anyOf:
            - &conditionList {type: array, items: {$ref: "#/components/schemas/Condition"}}
            - {$ref: "#/components/schemas/Condition"}
        should: *conditions
        must_not: *conditions
        min_should:
          type: object
          additionalProperties: false
          required: [conditions, min_count]
          properties: {conditions: *conditionList, min_count: {type: integer, minimum: 1}}
    Condition:
      anyOf:
        - type: object
          additionalProperties: false
          required: [key]
          minProperties: 2
          properties:
            key: *key
            match:
              type: object
              additionalProperties: false
              minProperties: 1
              maxProperties: 1
              properties:
                value: {$ref: "#/components/schemas/Term"}
                any: &terms {type: array, items: {$ref: "#/components/schemas/Term"}}
                except: *terms
                text: &string {type: string}
                text_any: *string
                phrase: *string
            range:
              anyOf:
                - &bounds
                  type: object
                  additionalProperties: false
                  properties: {gt: &number {type: number}, gte: *number, lt: *number, lte: *number}
                - type: object
                  additionalProperties: false
                  properties: {gt: &time {type: string, format: date-time}, gte: *time, lt: *time, lte: *time}
            values_count: *bounds
            is_empty: &flag {type: boolean}
            is_null: *flag
        - type: object
          additionalProperties: false
          minProperties: 1
          maxProperties: 1
          properties:
            has_id: &ids {$ref: "#/components/schemas/Ids"}
            has_vector: *string
            is_empty: &ofKey {type: object, additionalProperties: false, required: [key], properties: {key: *key}}
            is_null: *ofKey
            nested:
              type: object
              additionalProperties: false
              required: [key, filter]
              properties: {key: *key, filter: &filter {$ref: "#/components/schemas/Filter"}}
        - *filter
    OrderBy:
      anyOf:
        - *key
        - type: object
          additionalProperties: false
          required: [key]
          properties: {key: *key, direction: {enum: [asc, desc]}, start_from: {anyOf: [*number, *time]}}
    WithPayload:
      anyOf:
        - *flag
        - &keys {$ref: "#/components/schemas/Keys"}
        - type: object
          additionalProperties: false
          minProperties: 1
          maxProperties: 1
          properties: {include: *keys, exclude: *keys}

    Query:
      type: object
      additionalProperties: false
      properties:
        query: &target
          description: Without one, points come in the order of their ids.
          anyOf:
            - &vector {$ref: "#/components/schemas/Vector"}
            - *id
            - type: object
              additionalProperties: false
              required: [nearest]
              properties:
                nearest: {anyOf: [*vector, *id]}
                mmr:
                  type: object
                  additionalProperties: false
                  properties:
                    diversity: {type: number, minimum: 0, maximum: 1, default: 0.5}
                    candidates_limit: {type: integer, minimum: 1, maximum: 1024}
            - type: object
              additionalProperties: false
              required: [order_by]
              properties: {order_by: &orderBy {$ref: "#/components/schemas/OrderBy"}}
        using: *string
        offset: &offset {type: integer, minimum: 0, default: 0}
        <<: &ofHits
          filter: *filter
          limit: &limit {type: integer, minimum: 1, default: 10}
          score_threshold: *number
          params: {type: object, properties: {exact: *flag}}
          with_payload: &withPayload {$ref: "#/components/schemas/WithPayload"}
          with_vector: &withVector {anyOf: [*flag, {type: array, items: *string}]}
    QueryGroups:
      type: object
      additionalProperties: false
      required: [group_by]
      properties:
        {query: *target, using: *string, group_by: *key, group_size: &size {type: integer, minimum: 1, default: 3}, <<: *ofHits}
    Search:
      type: object
      additionalProperties: false
      required: [vector]
      properties:
        vector: &named
          anyOf:
            - *vector
            - {type: object, additionalProperties: false, required: [vector], properties: {name: *string, vector: *vector}}
        offset: *offset
        <<: *ofHits
    SearchGroups:
      type: object
      additionalProperties: false
      required: [vector, group_by]
      properties: {vector: *named, group_by: *key, group_size: *size, <<: *ofHits}
    Searches:
      type: object
      additionalProperties: false
      required: [searches]
      properties: {searches: {type: array, items: {$ref: "#/components/schemas/Search"}}}
    Queries:
      type: object
      additionalProperties: false
      required: [searches]
      properties: {searches: {type: array, items: {$ref: "#/components/schemas/Query"}}}
    Retrieve:
      type: object
      additionalProperties: false
      required: [ids]
      properties: {ids: *ids, with_payload: *withPayload, with_vector: *withVector}
    Count:
      type: object
      additionalProperties: false
      properties: {filter: *filter, exact: *flag}
    Scroll:
      type: object
      additionalProperties: false
      properties:
        {offset: *id, limit: *limit, filter: *filter, order_by: *orderBy, with_payload: *withPayload, with_vector: *withVector}
    Upsert:
      type: object
      additionalProperties: false
      minProperties: 1
      maxProperties: 1
      properties:
        points:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [id, vector]
            properties:
              id: *id
              vector: &pointVector {anyOf: [*vector, {type: object, additionalProperties: *vector}]}
              payload: &payload {$ref: "#/components/schemas/Payload"}
        batch:
          type: object
          additionalProperties: false
          required: [ids, vectors]
          properties:
            ids: *ids
            vectors: {anyOf: [&vectors {type: array, items: *vector}, {type: object, additionalProperties: *vectors}]}
            payloads: {type: array, items: {type: [object, "null"]}}
    Choice:
      type: object
      additionalProperties: false
      minProperties: 1
      maxProperties: 1
      properties: {points: *ids, filter: *filter}
    SetPayload:
      type: object
      additionalProperties: false
      required: [payload]
      oneOf: &choice [{required: [points]}, {required: [filter]}]
      properties: {payload: *payload, key: *key, points: *ids, filter: *filter}
    OverwritePayload:
      type: object
      additionalProperties: false
      required: [payload]
      oneOf: *choice
      properties: {payload: *payload, points: *ids, filter: *filter}
    DeletePayload:
      type: object
      additionalProperties: false
      required: [keys]
      oneOf: *choice
      properties: {keys: *keys, points: *ids, filter: *filter}
    UpdateVectors:
      type: object
      additionalProperties: false
      required: [points]
      properties:
        points:
          type: array
          items: {type: object, additionalProperties: false, required: [id, vector], properties: {id: *id, vector: *pointVector}}
    Writes:
      type: object
      additionalProperties: false
      required: [operations]
      properties:
        operations:
          type: array
          items:
            type: object
            additionalProperties: false
            minProperties: 1
            maxProperties: 1
            properties:
              upsert: {$ref: "#/components/schemas/Upsert"}
              update_vectors: {$ref: "#/components/schemas/UpdateVectors"}
              delete: {$ref: "#/components/schemas/Choice"}
              set_payload: {$ref: "#/components/schemas/SetPayload"}
              overwrite_payload: {$ref: "#/components/schemas/OverwritePayload"}
              delete_payload: {$ref: "#/components/schemas/DeletePayload"}
              clear_payload: {$ref: "#/components/schemas/Choice"}
    AliasActions:
      type: object
      additionalProperties: false
      required: [actions]
      properties:
        actions:
          type: array
          items:
            type: object
            additionalProperties: false
            minProperties: 1
            maxProperties: 1
            properties:
              create_alias: &alias
                type: object
                required: [alias_name, collection_name]
                properties: {alias_name: *string, collection_name: *string}
              delete_alias: {type: object, required: [alias_name], properties: {alias_name: *string}}
              rename_alias:
                type: object
                required: [old_alias_name, new_alias_name]
                properties: {old_alias_name: *string, new_alias_name: *string}
    VectorParams:
      type: object
      required: [size, distance]
      properties: {size: &count {type: integer, minimum: 0}, distance: {enum: [Cosine, Euclid, Dot]}}
    CreateCollection:
      type: object
      required: [vectors]
      properties:
        vectors: &vectorParams
          anyOf:
            - {$ref: "#/components/schemas/VectorParams"}
            - {type: object, maxProperties: 1, additionalProperties: {$ref: "#/components/schemas/VectorParams"}}
        metadata: *payload
    UpdateCollection: {type: object, properties: {metadata: *payload}}
    CreateIndex:
      type: object
      additionalProperties: false
      required: [field_name]
      properties:
        field_name: *key
        field_schema:
          anyOf:
            - &indexType {enum: [keyword, integer, float, bool, uuid, datetime, text]}
            - {type: object, required: [type], properties: {type: *indexType}}

    Record:
      type: object
      required: [id]
      properties: {id: *id, payload: *payload, vector: *pointVector, order_value: *number}
    Records: {type: array, items: &record {$ref: "#/components/schemas/Record"}}
    ScoredPoints:
      type: array
      items:
        allOf:
          - *record
          - {type: object, required: [score, version], properties: {score: *number, version: *count}}
    BatchScoredPoints: {type: array, items: &scored {$ref: "#/components/schemas/ScoredPoints"}}
    Hits: {type: object, required: [points], properties: {points: *scored}}
    Groups:
      type: object
      required: [groups]
      properties:
        groups:
          type: array
          items: {type: object, required: [id, hits], properties: {id: {type: [string, integer]}, hits: *scored}}
    BatchHits: {type: array, items: {$ref: "#/components/schemas/Hits"}}
    Page:
      type: object
      required: [points, next_page_offset]
      properties:
        points: {$ref: "#/components/schemas/Records"}
        next_page_offset: {anyOf: [*id, {type: "null"}]}
    Counted: {type: object, required: [count], properties: {count: *count}}
    Completed: {type: object, required: [status], properties: {status: {const: completed}}}
    AllCompleted: {type: array, items: {$ref: "#/components/schemas/Completed"}}
    Done: *flag
    Aliases: {type: object, required: [aliases], properties: {aliases: {type: array, items: *alias}}}
    Exists: {type: object, required: [exists], properties: {exists: *flag}}
    Collections:
      type: object
      required: [collections]
      properties:
        collections:
          type: array
          items: {type: object, required: [name], properties: {name: {type: string}}}
    Collection:
      type: object
      required: [status, points_count, segments_count, config]
      properties:
        status: {const: green}
        points_count: *count
        segments_count: *count
        payload_schema:
          type: object
          additionalProperties: {type: object, properties: {data_type: *indexType, points: *count}}
        config:
          type: object
          properties: {params: {type: object, properties: {vectors: *vectorParams}}}
