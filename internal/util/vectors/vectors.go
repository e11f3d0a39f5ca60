// Package vectors lets tests read the issuers' published test data, which is
// kept outside the repository.
package vectors

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/checkout"
)

// Load returns the entries of the named file.
func Load[Entry any](t testing.TB, name string) []Entry {
	t.Helper()
	file := decode[struct{ Vectors []Entry }](t, name)
	if len(file.Vectors) == 0 {
		t.Fatalf("no vectors in %s", name)
	}
	return file.Vectors
}

// A KeygenCase is an entry of keygen.json, as far as it is a signed key or a file.
type KeygenCase struct {
	Name, Kind string
	PublicKey  struct{ Value string } `json:"public_key"`
	Input      struct {
		Scheme, Key, Certificate, Fingerprint string
		LicenseKey                            string `json:"license_key"`
	}
	Expected struct {
		Authentic     bool
		Dataset, Alg  string
		Entitlements  []string
		Meta          struct{ Issued, Expiry time.Time }
		Plaintext     string    `json:"plaintext_sha256"`
		LicenseID     string    `json:"license_id"`
		ProductID     string    `json:"product_id"`
		MachineID     string    `json:"machine_id"`
		LicenseExpiry time.Time `json:"license_expiry"`
	}
}

// A BiscuitCase is a sample of the Biscuit specification.
type BiscuitCase struct {
	Name, Token, Expected string
	Code                  string   `json:"authorizer_code"`
	IDs                   []string `json:"revocation_ids"`
	Blocks                []struct{ Code string }
}

// Biscuit returns the samples, and their root public key in hex.
func Biscuit(t testing.TB) (cases []BiscuitCase, rootKey string) {
	t.Helper()
	file := decode[struct {
		Root  string `json:"root_public_key_hex"`
		Cases []BiscuitCase
	}](t, "biscuit.json")
	if len(file.Cases) == 0 {
		t.Fatal("no cases in biscuit.json")
	}
	return file.Cases, file.Root
}

// origins says where each file's data is published. Every entry names its own source.
var origins = map[string]string{
	"biscuit.json": "samples/current in https://github.com/eclipse-biscuit/biscuit",
	"keygen.json":  "the clients and examples at https://github.com/keygen-sh",
	"keysat.json":  "the tests of the clients at https://github.com/keysat-xyz",
}

// decode reads the named file in $TOLLGATE_VECTORS, by default shared/vectors
// beside the checkout. It skips the test only if that default folder is absent.
// .ci/run knows such a skip by its first words.
func decode[File any](t testing.TB, name string) (file File) {
	t.Helper()
	dir := os.Getenv("TOLLGATE_VECTORS")
	if dir == "" {
		root, err := checkout.Root()
		if err != nil {
			t.Fatal(err)
		}
		dir = filepath.Join(root, "..", "shared", "vectors")
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			t.Skipf("no published vectors: %s is made from %s; see docs/testing.md", name, origins[name])
		}
	}
	raw, err := os.ReadFile(filepath.Join(dir, name))
	if err == nil {
		err = json.Unmarshal(raw, &file)
	}
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return file
}
