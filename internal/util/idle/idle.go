// Package idle lets a background loop rest, and others wake it.
package idle

import (
	"context"
	"time"
)

// Sleep waits for span, or until ctx ends or wake has a value. wake may be nil. It reports whether ctx goes on.
func Sleep(ctx context.Context, span time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(span):
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Wake leaves a value in a channel that has room for one, unless one is there. It never blocks.
func Wake(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
