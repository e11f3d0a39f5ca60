package adapter

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// Bodies of extract_facts, in WASM's binary form.
var (
	// return ptr: the body is the result.
	echoCode = []byte{0x20, 0}
	// loop { br 0 }
	loopCode = []byte{0x03, 0x40, 0x0c, 0, 0x0b, 0x00}
	// if len > 0 { f(ptr, len-1); f(ptr, len-1) }; return ptr
	forkCode = []byte{0x20, 1, 0x04, 0x40,
		0x20, 0, 0x20, 1, 0x41, 1, 0x6b, 0x10, 0, 0x1a,
		0x20, 0, 0x20, 1, 0x41, 1, 0x6b, 0x10, 0, 0x1a, 0x0b, 0x20, 0}
	trapCode = []byte{0x00}
	// return -1
	wildCode = []byte{0x41, 0x7f}
	// if memory.grow(1024) == -1 { unreachable }; return ptr
	greedyCode = []byte{0x41, 0x80, 0x08, 0x40, 0, 0x41, 0x7f, 0x46, 0x04, 0x40, 0x00, 0x0b, 0x20, 0}
	// if memory[0] != 0 { unreachable }; memory[0] = 1; return ptr
	onceCode = []byte{0x41, 0, 0x28, 0, 0, 0x04, 0x40, 0x00, 0x0b, 0x41, 0, 0x41, 1, 0x36, 0, 0, 0x20, 0}
)

func sized(parts ...[]byte) []byte {
	all := slices.Concat(parts...)
	return append(binary.AppendUvarint(nil, uint64(len(all))), all...)
}

// assemble makes a module with a memory of some pages and one function.
func assemble(pages uint64, export string, code []byte) []byte {
	return slices.Concat([]byte("\x00asm\x01\x00\x00\x00"),
		[]byte{1}, sized([]byte{1, 0x60, 2, 0x7f, 0x7f, 1, 0x7f}),
		[]byte{3}, sized([]byte{1, 0}),
		[]byte{5}, sized(binary.AppendUvarint([]byte{1, 0}, pages)),
		[]byte{7}, sized([]byte{2}, sized([]byte("memory")), []byte{2, 0}, sized([]byte(export)), []byte{0, 0}),
		[]byte{10}, sized([]byte{1}, sized([]byte{0}, code, []byte{0x0b})))
}

func dirWith(t testing.TB, module []byte) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range map[string][]byte{"a.wasm": module, "copy.wasm": module, "notes.txt": []byte("text")} {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func loadModule(t testing.TB, module []byte) (set *Set, hash string) {
	t.Helper()
	set, err := Load(dirWith(t, module))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(set.Close)
	sum := sha256.Sum256(module)
	return set, hex.EncodeToString(sum[:])
}

func loadCode(t testing.TB, code []byte) (set *Set, hash string) {
	t.Helper()
	return loadModule(t, assemble(1, entry, code))
}
