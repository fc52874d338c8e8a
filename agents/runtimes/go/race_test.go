//go:build race

package callout

const hasRaceDetector = true
