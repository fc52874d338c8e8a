//go:build !race

package callout

const hasRaceDetector = false
