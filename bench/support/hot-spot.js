// The hot-spot workload on Aachen: 500 m squares, Gaussian with σ 1 km round the cathedral.

export const CENTER = [6.0839, 50.7753]
export const METERS_PER_DEGREE = [111_195 * Math.cos((CENTER[1] * Math.PI) / 180), 111_195]
export const SIGMA_METERS = 1000
export const HALF_SIDE_METERS = 250
/** How far apart copies of the city lie: wider than the extract, and no multiple of a cell's size. */
export const TILE_DEGREES = 0.13

export function hotPoint(random, tile = 0) {
  const gaussian = () => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random())
  return [CENTER[0] + TILE_DEGREES * tile, CENTER[1]].map(
    (degrees, axis) => degrees + (SIGMA_METERS * gaussian()) / METERS_PER_DEGREE[axis]
  )
}

export function hotBox(random, tile = 0) {
  const center = hotPoint(random, tile)
  return [-HALF_SIDE_METERS, HALF_SIDE_METERS].flatMap(side =>
    center.map((degrees, axis) => degrees + side / METERS_PER_DEGREE[axis])
  )
}
