package adapter

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
)

const (
	maxResult = 256 << 10
	// The ABI promises this much room after the body.
	slack = 1024
)

// stopAtCalls ends a guest at its next call once its context has ended. The
// runtime looks only at the head of a loop, which recursion need never reach.
var stopAtCalls = experimental.FunctionListenerFactoryFunc(func(api.FunctionDefinition) experimental.FunctionListener {
	return experimental.FunctionListenerFunc(func(ctx context.Context, _ api.Module, _ api.FunctionDefinition, _ []uint64, _ experimental.StackIterator) {
		if err := ctx.Err(); err != nil {
			panic(err) // the runtime turns it into the call's error
		}
	})
})

// call is the host's side of the ABI.
func (s *Set) call(ctx context.Context, module wazero.CompiledModule, body []byte) ([]capability.Fact, error) {
	// Instances with no name can coexist. A reactor needs _initialize; _start would exit.
	guest, err := s.runtime.InstantiateModule(ctx, module, wazero.NewModuleConfig().WithName("").WithStartFunctions("_initialize"))
	if err != nil {
		return nil, fmt.Errorf("the adapter did not start: %s", firstLine(err))
	}
	defer guest.Close(ctx)
	if guest.IsClosed() {
		return nil, errors.New("the adapter exited as it started")
	}

	memory := guest.ExportedMemory("memory")
	at := memory.Size()
	pages := uint32((len(body) + slack + pageSize - 1) / pageSize) //nolint:gosec // at most MaxBody
	if _, ok := memory.Grow(pages); !ok || !memory.Write(at, body) {
		return nil, fmt.Errorf("the adapter's memory has no room for a body of %d bytes", len(body))
	}
	results, err := guest.ExportedFunction(entry).Call(ctx, uint64(at), uint64(len(body)))
	if err != nil {
		return nil, fmt.Errorf("the adapter failed: %s", firstLine(err))
	}
	result, err := terminated(memory, api.DecodeU32(results[0]))
	if err != nil {
		return nil, err
	}
	return parseFacts(result)
}

// terminated returns the bytes from at up to a NUL. They alias the guest's memory.
func terminated(memory api.Memory, at uint32) ([]byte, error) {
	if at >= memory.Size() {
		return nil, errors.New("the adapter's result points outside its memory")
	}
	window, _ := memory.Read(at, min(memory.Size()-at, maxResult))
	text, _, found := bytes.Cut(window, []byte{0})
	if !found {
		return nil, fmt.Errorf("the adapter's result has no NUL within %d KiB", maxResult>>10)
	}
	return text, nil
}

// firstLine drops the guest's stack trace.
func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}
