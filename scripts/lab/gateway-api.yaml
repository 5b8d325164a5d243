# Stand-ins for the Gateway API's definitions: the kinds that Traefik watches, with the defaults that it relies on.
# They accept any field and validate nothing.
apiVersion: v1
kind: List
items:
  - &definition
    apiVersion: apiextensions.k8s.io/v1
    kind: CustomResourceDefinition
    metadata:
      name: gatewayclasses.gateway.networking.k8s.io
      annotations: &annotations { api-approved.kubernetes.io: "unapproved, a stand-in for tests" }
    spec:
      group: &group gateway.networking.k8s.io
      scope: Cluster
      names: { kind: GatewayClass, plural: gatewayclasses }
      versions:
        - &v1
          name: v1
          served: true
          storage: true
          subresources: { status: {} }
          schema:
            openAPIV3Schema: &open { type: object, x-kubernetes-preserve-unknown-fields: true }

  - <<: *definition
    metadata: { name: gateways.gateway.networking.k8s.io, annotations: *annotations }
    spec:
      group: *group
      scope: Namespaced
      names: { kind: Gateway, plural: gateways }
      versions:
        - <<: *v1
          schema:
            openAPIV3Schema:
              <<: *open
              properties:
                spec:
                  <<: *open
                  properties:
                    listeners:
                      type: array
                      items:
                        <<: *open
                        properties:
                          allowedRoutes:
                            <<: *open
                            default: {}
                            properties:
                              namespaces: { <<: *open, default: { from: Same } }
                          tls:
                            <<: *open
                            properties:
                              mode: { type: string, default: Terminate }
                              certificateRefs:
                                type: array
                                items:
                                  <<: *open
                                  properties:
                                    group: { type: string, default: "" }
                                    kind: { type: string, default: Secret }

  - <<: *definition
    metadata: { name: httproutes.gateway.networking.k8s.io, annotations: *annotations }
    spec:
      group: *group
      scope: Namespaced
      names: { kind: HTTPRoute, plural: httproutes }
      versions:
        - <<: *v1
          schema:
            openAPIV3Schema:
              <<: *open
              properties:
                spec:
                  <<: *open
                  properties:
                    parentRefs: &parentRefs
                      type: array
                      items:
                        <<: *open
                        properties:
                          group: { type: string, default: *group }
                          kind: { type: string, default: Gateway }
                    rules:
                      type: array
                      items:
                        <<: *open
                        properties:
                          backendRefs: &backendRefs
                            type: array
                            items:
                              <<: *open
                              properties:
                                group: { type: string, default: "" }
                                kind: { type: string, default: Service }
                                weight: { type: integer, default: 1 }
                          matches:
                            type: array
                            default: [{}]
                            items:
                              <<: *open
                              properties:
                                path:
                                  <<: *open
                                  default: {}
                                  properties:
                                    type: { type: string, default: PathPrefix }
                                    value: { type: string, default: / }

  - <<: *definition
    metadata: { name: grpcroutes.gateway.networking.k8s.io, annotations: *annotations }
    spec:
      group: *group
      scope: Namespaced
      names: { kind: GRPCRoute, plural: grpcroutes }
      versions: &routeVersions
        - <<: *v1
          schema:
            openAPIV3Schema:
              <<: *open
              properties:
                spec:
                  <<: *open
                  properties:
                    parentRefs: *parentRefs
                    rules:
                      type: array
                      items: { <<: *open, properties: { backendRefs: *backendRefs } }

  - <<: *definition
    metadata: { name: tlsroutes.gateway.networking.k8s.io, annotations: *annotations }
    spec:
      group: *group
      scope: Namespaced
      names: { kind: TLSRoute, plural: tlsroutes }
      versions: *routeVersions

  - <<: *definition
    metadata: { name: backendtlspolicies.gateway.networking.k8s.io, annotations: *annotations }
    spec:
      group: *group
      scope: Namespaced
      names: { kind: BackendTLSPolicy, plural: backendtlspolicies }
      versions: [*v1]

  - <<: *definition
    metadata: { name: referencegrants.gateway.networking.k8s.io, annotations: *annotations }
    spec:
      group: *group
      scope: Namespaced
      names: { kind: ReferenceGrant, plural: referencegrants }
      versions: [*v1, { <<: *v1, name: v1beta1, storage: false }]
