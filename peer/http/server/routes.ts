// The route table. Routing, parameter checks, Allow headers and the OpenAPI document all come from it.
// The console's pages are not part of the API: they are in peer/console/routes.ts.
import type { Catalog, Collection } from '../../../model/feature/collection.js'
import { EVENT_STREAM_TYPE } from '../formats/event-stream.js'
import { FORMATS } from '../formats/formats.js'
import { item, items } from '../ogc/items.js'
import {
  collectionDescription,
  collectionList,
  conformance,
  featureSchema,
  landingPage,
  queryables
} from '../ogc/metadata.js'
import { openApi, openApiPage } from '../ogc/openapi.js'
import { itemsParameters, parametersNamedLikeProperties } from '../ogc/parameters.js'
import { watch } from '../ogc/watch.js'
import { watchParameters } from '../ogc/watch-request.js'
import { BATCH_BODY, FEATURE_BODY, IF_MATCH, PATCH_BODY } from '../ogc/write-schemas.js'
import { createFeature, deleteFeature, patchFeature, replaceFeature, writeBatch } from '../ogc/writes.js'
import { METRICS_TYPE, metricsText } from '../ops/metrics.js'
import { liveness, readiness } from '../ops/probes.js'
import type { Call } from './call.js'
import { GEOJSON_TYPE, HTML_TYPE, JSON_TYPE, OPENAPI_TYPE, SCHEMA_TYPE, jsonReply, textReply } from './reply.js'
import type { ReadOperation, Route, RouteTable } from './route.js'

const FEATURE_MEDIA_TYPES = FORMATS.map(({ mediaType }) => mediaType)

const ROOT_ROUTES: Array<Route<Catalog>> = [
  {
    path: '/',
    read: document(
      () => 'The landing page',
      JSON_TYPE,
      ({ baseUrl }) => landingPage(baseUrl)
    )
  },
  {
    path: '/api',
    formats: [{ names: ['json'] }, { names: ['html'] }],
    read: {
      summary: () => 'This definition',
      mediaTypes: [OPENAPI_TYPE],
      parameters: ['f'],
      answer: ({ target, baseUrl, access }, catalog) =>
        target.parameters.get('f') === 'html'
          ? textReply(HTML_TYPE, openApiPage(ROUTES, catalog, access))
          : jsonReply(openApi(ROUTES, catalog, baseUrl, access), OPENAPI_TYPE)
    }
  },
  {
    path: '/conformance',
    read: document(
      () => 'The conformance classes that hold',
      JSON_TYPE,
      ({ access }, catalog) => conformance(catalog, access)
    )
  },
  {
    path: '/status',
    skipsLoadShedder: true,
    read: document(
      () => 'This peer: its zones, neighbours, cache and counters',
      JSON_TYPE,
      ({ node, statusOf }) => statusOf(node)
    )
  },
  {
    path: '/metrics',
    skipsLoadShedder: true,
    read: {
      summary: () => 'The same figures, for Prometheus',
      mediaTypes: ['text/plain'],
      parameters: ['f'],
      answer: ({ node, statusOf }) => textReply(METRICS_TYPE, metricsText(statusOf(node)))
    }
  },
  { path: '/livez', skipsLoadShedder: true, probe: { summary: 'Whether the process is alive', check: liveness } },
  {
    path: '/readyz',
    skipsLoadShedder: true,
    probe: { summary: 'Whether the peer asks for traffic', check: readiness }
  },
  {
    path: '/collections',
    read: document(
      () => 'The collections',
      JSON_TYPE,
      ({ baseUrl }, catalog) => collectionList(catalog, baseUrl)
    )
  },
  {
    path: '/batch',
    writes: {
      POST: {
        summary: () => 'Several writes, of which all or none are applied',
        body: BATCH_BODY,
        success: { status: 200, mediaType: JSON_TYPE },
        answer: writeBatch
      }
    }
  }
]

const COLLECTION_ROUTES: Array<Route<Collection>> = [
  {
    path: '',
    read: document(
      ({ title }) => `The description of ${title}`,
      JSON_TYPE,
      ({ baseUrl }, collection) => collectionDescription(collection, baseUrl)
    )
  },
  {
    path: '/queryables',
    read: document(
      ({ title }) => `What filters on ${title} can name`,
      SCHEMA_TYPE,
      ({ baseUrl }, collection) => queryables(collection, baseUrl)
    )
  },
  {
    path: '/feature-schema',
    read: document(
      ({ title }) => `What the features of ${title} look like`,
      SCHEMA_TYPE,
      ({ baseUrl }, collection) => featureSchema(collection, baseUrl)
    )
  },
  {
    path: '/items',
    formats: FORMATS,
    declaredOnPath: parametersNamedLikeProperties,
    read: {
      summary: ({ title }) => `The features of ${title}`,
      mediaTypes: FEATURE_MEDIA_TYPES,
      parameters: itemsParameters,
      answer: items
    },
    writes: {
      POST: {
        summary: ({ title }) => `Add a feature to ${title}`,
        body: FEATURE_BODY,
        success: { status: 201, mediaType: GEOJSON_TYPE },
        answer: createFeature
      }
    }
  },
  {
    path: '/watch',
    read: {
      summary: ({ title }) => `Events as features of ${title} enter, change in and leave a query`,
      mediaTypes: [EVENT_STREAM_TYPE],
      parameters: watchParameters,
      stream: watch
    }
  },
  {
    // An id may contain slashes, as OpenStreetMap's do.
    path: '/items/{featureId+}',
    formats: FORMATS,
    read: {
      summary: ({ title }) => `One feature of ${title}`,
      mediaTypes: FEATURE_MEDIA_TYPES,
      parameters: ['properties', 'crs', 'f'],
      answer: item
    },
    writes: {
      PUT: {
        summary: ({ title }) => `Replace a feature of ${title}`,
        headers: [IF_MATCH],
        body: FEATURE_BODY,
        success: { status: 200, mediaType: GEOJSON_TYPE },
        answer: replaceFeature
      },
      PATCH: {
        summary: ({ title }) => `Change a feature of ${title}`,
        headers: [IF_MATCH],
        body: PATCH_BODY,
        success: { status: 200, mediaType: GEOJSON_TYPE },
        answer: patchFeature
      },
      DELETE: {
        summary: ({ title }) => `Delete a feature of ${title}`,
        headers: [IF_MATCH],
        success: { status: 204 },
        answer: deleteFeature
      }
    }
  }
]

export const ROUTES: RouteTable = { root: ROOT_ROUTES, collection: COLLECTION_ROUTES }

/** Reads a JSON document, and takes no parameter but `f`. */
function document<Subject>(
  summary: (subject: Subject) => string,
  mediaType: string,
  build: (call: Call, subject: Subject) => object
): ReadOperation<Subject> {
  return {
    summary,
    mediaTypes: [mediaType],
    parameters: ['f'],
    answer: (call, subject) => jsonReply(build(call, subject), mediaType)
  }
}
