package meter

import (
	"fmt"
	"runtime/debug"
)

// crashOnPanic is deferred where a request locks a shard. An HTTP server would recover from
// the panic and leave the shard locked, which stops its licenses and all writes for good.
// A crash costs nothing.
func crashOnPanic() {
	if cause := recover(); cause != nil {
		report := fmt.Sprintf("%v\n\n%s", cause, debug.Stack())
		go func() { panic(report) }()
		select {}
	}
}
