// Package adapter runs WASM modules that turn a request body into facts. A
// module has no files, network, environment or real clock, and each run gets a
// fresh instance. Start with [Load].
package adapter

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
)

// MaxBody is the largest body that an adapter is given, in bytes.
const MaxBody = 10 << 20

const (
	maxModule  = 10 << 20
	maxMemory  = 64 << 20
	maxRunning = 8
	maxWaiting = 64
	runLimit   = 5 * time.Second
	waitLimit  = time.Second

	pageSize = 64 << 10
	entry    = "extract_facts"
)

var (
	// ErrUnknown means that no loaded adapter has the hash.
	ErrUnknown = errors.New("the adapter is not loaded")
	// ErrBusy means that the adapter did not run, and that a later try may work.
	ErrBusy = errors.New("too many adapters are running")

	errTimeout = errors.New("the adapter ran past its time limit")
)

// A Set is the adapters of one directory. It is safe for concurrent use, and a
// nil Set has no adapters.
type Set struct {
	runtime wazero.Runtime
	modules map[string]wazero.CompiledModule

	admitted, running chan struct{}
	runLimit          time.Duration

	// Runs hold open for reading, so that their code is not unmapped under them.
	open   sync.RWMutex
	closed bool
}

// Load compiles every *.wasm file directly in dir. One that is not a usable
// adapter is an error.
func Load(dir string) (*Set, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	ctx := context.Background()
	config := wazero.NewRuntimeConfig().
		WithCloseOnContextDone(true).
		WithMemoryLimitPages(maxMemory / pageSize).
		WithDebugInfoEnabled(false)
	s := &Set{
		runtime:  wazero.NewRuntimeWithConfig(ctx, config),
		modules:  map[string]wazero.CompiledModule{},
		admitted: make(chan struct{}, maxRunning+maxWaiting),
		running:  make(chan struct{}, maxRunning),
		runLimit: runLimit,
	}
	if _, err := wasi_snapshot_preview1.Instantiate(ctx, s.runtime); err != nil {
		s.Close()
		return nil, err
	}
	for _, e := range entries {
		if filepath.Ext(e.Name()) != ".wasm" || e.IsDir() {
			continue
		}
		path := filepath.Join(dir, e.Name())
		if err := s.add(ctx, path); err != nil {
			s.Close()
			return nil, fmt.Errorf("adapter %s: %w", path, err)
		}
	}
	return s, nil
}

func (s *Set) add(ctx context.Context, path string) error {
	if info, err := os.Stat(path); err != nil {
		return err
	} else if !info.Mode().IsRegular() {
		return errors.New("not a regular file")
	}
	code, err := smallfile.Read(path, maxModule)
	if err != nil {
		return err
	}
	sum := sha256.Sum256(code)
	hash := hex.EncodeToString(sum[:])
	if s.modules[hash] != nil {
		return nil
	}
	module, err := s.runtime.CompileModule(experimental.WithFunctionListenerFactory(ctx, stopAtCalls), code)
	if err != nil {
		return fmt.Errorf("not a WASM module that fits in %d MiB of memory: %w", maxMemory>>20, err)
	}
	s.modules[hash] = module
	return s.checkABI(module)
}

func (s *Set) checkABI(module wazero.CompiledModule) error {
	if module.ExportedMemories()["memory"] == nil || len(module.ImportedMemories()) > 0 {
		return errors.New(`it must define a memory and export it as "memory"`)
	}
	f := module.ExportedFunctions()[entry]
	if f == nil || !slices.Equal(f.ParamTypes(), []api.ValueType{api.ValueTypeI32, api.ValueTypeI32}) ||
		!slices.Equal(f.ResultTypes(), []api.ValueType{api.ValueTypeI32}) {
		return errors.New("it must export " + entry + "(ptr i32, len i32) -> i32")
	}
	wasi := s.runtime.Module(wasi_snapshot_preview1.ModuleName).ExportedFunctionDefinitions()
	for _, f := range module.ImportedFunctions() {
		if from, name, _ := f.Import(); from != wasi_snapshot_preview1.ModuleName || wasi[name] == nil {
			return fmt.Errorf("it imports %q from %q, and only WASI preview 1 is linked", name, from)
		}
	}
	return nil
}

// Close waits for the runs in flight and frees the adapters.
func (s *Set) Close() {
	if s == nil {
		return
	}
	s.open.Lock()
	defer s.open.Unlock()
	s.closed = true
	_ = s.runtime.Close(context.Background()) // it holds only memory
}

// Run gives body to the adapter whose SHA-256 is hash, in hex. The guest is
// stopped when ctx ends. No fact has a reserved name. Errors are for the
// operator, not the client.
func (s *Set) Run(ctx context.Context, hash string, body []byte) ([]capability.Fact, error) {
	if s == nil {
		return nil, ErrUnknown
	}
	module := s.modules[strings.ToLower(hash)]
	if module == nil {
		return nil, ErrUnknown
	}
	if len(body) > MaxBody {
		return nil, fmt.Errorf("the body is larger than %d MiB", MaxBody>>20)
	}
	if err := s.acquire(ctx); err != nil {
		return nil, err
	}
	defer s.release()
	s.open.RLock()
	defer s.open.RUnlock()
	if s.closed {
		return nil, fmt.Errorf("%w: the configuration is being replaced", ErrBusy)
	}

	ctx, cancel := context.WithTimeoutCause(ctx, s.runLimit, errTimeout)
	defer cancel()
	facts, err := s.call(ctx, module, body)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return facts, err
}

// acquire takes a slot to run in, after a short wait in a bounded queue.
func (s *Set) acquire(ctx context.Context) error {
	select {
	case s.admitted <- struct{}{}:
	default:
		return ErrBusy
	}
	select {
	case s.running <- struct{}{}:
		return nil
	case <-time.After(waitLimit):
		<-s.admitted
		return ErrBusy
	case <-ctx.Done():
		<-s.admitted
		return context.Cause(ctx)
	}
}

func (s *Set) release() {
	<-s.running
	<-s.admitted
}
