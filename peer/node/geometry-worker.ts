/** The program of a geometry thread: it answers one question about one feature at a time. */
import { parentPort } from 'node:worker_threads'
import { type FeatureRecord, type RecordParts, packRecords } from '../../model/feature/record.js'
import { compileBoxes, compileNear, compileSpatial } from '../../model/filter/predicates/spatial.js'
import type { GeometryAnswer, GeometryQuestion } from '../../model/geometry/deferring.js'
import { relates } from '../../model/geometry/relate.js'
import { recordDistanceMeters } from '../../model/geometry/sphere.js'

export interface GeometryTask {
  question: GeometryQuestion
  parts: RecordParts
}

function answer(question: GeometryQuestion, record: FeatureRecord): GeometryAnswer {
  switch (question.op) {
    case 'spatial':
      return compileSpatial(question, relates)(record)
    case 'boxes':
      return compileBoxes(question.boxes)(record)
    case 'near':
      return compileNear(question.center, question.radiusMeters)(record)
    case 'distance':
      return recordDistanceMeters(question.center, record)
  }
}

parentPort!.on('message', ({ question, parts }: GeometryTask) =>
  parentPort!.postMessage(answer(question, packRecords([parts])[0]))
)
