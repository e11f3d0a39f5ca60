package cli

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen/offline"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	keygensh "github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// keygenOptions are the flags of inspect that only Keygen's formats use.
type keygenOptions struct {
	file, fingerprint string
	schemes, fields   []string
}

func (o *keygenOptions) addTo(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.file, "file", "", "a Keygen license or machine `file`; the license key opens an encrypted one")
	cmd.Flags().StringVar(&o.fingerprint, "fingerprint", "", "the machine's `fingerprint`, for a machine file")
	cmd.Flags().StringArrayVar(&o.schemes, "scheme", nil, "the Keygen `scheme` of a signed key (default: all that suit the public key)")
	cmd.Flags().StringArrayVar(&o.fields, "key-field", nil, "where a signed key's custom data has a field, as `name=path`; repeat for more")
}

// A keygenReport is what inspect prints for a signed key or a file.
type keygenReport struct {
	verdict
	Kind         string   `json:"kind"`
	Scheme       string   `json:"scheme"`
	LicenseID    string   `json:"license_id"`
	ProductID    string   `json:"product_id"`
	Entitlements []string `json:"entitlements"`
	keySeats
	ExpiresAt       *time.Time `json:"expires_at"`
	FileIssuedAt    *time.Time `json:"file_issued_at,omitempty"`
	FileExpiresAt   *time.Time `json:"file_expires_at,omitempty"`
	MachineID       string     `json:"machine_id,omitempty"`
	FingerprintHash string     `json:"fingerprint_hash,omitempty"`
	Data            string     `json:"data,omitempty"`
	// KeyID is "" for a file that comes without its key.
	KeyID string `json:"key_id,omitempty"`
}

var errEncrypted = errors.New("the file is encrypted; give it with --file, the license key as the argument, and --fingerprint for a machine file")

func (o *inspectOptions) signedKey(cmd *cobra.Command, key string) error {
	schemes, err := offline.Schemes(o.schemes, o.issuers)
	if err != nil {
		return fmt.Errorf("--scheme: %w", err)
	}
	var layout offline.Layout
	for _, field := range o.fields {
		name, path, _ := strings.Cut(field, "=")
		if err := layout.Set(name, path); err != nil {
			return fmt.Errorf("--key-field: %w", err)
		}
	}
	k, err := verify.ParseKeygenKey(key)
	if err != nil {
		return exit(cmd, exitMalformed, err)
	}
	scheme, signatureErr := k.Verify(schemes, o.issuers...)
	r := &keygenReport{Kind: "signed_key", Scheme: string(scheme), Data: string(k.Data), Entitlements: []string{}, KeyID: record.KeyID(offline.KeyHash(key))}
	terms, refusal := layout.Read(k)
	if refusal == nil {
		refusal = cmp.Or(terms.Check(time.Now()), r.describe(terms.License))
	}
	return o.printVerdict(cmd, r, signatureErr, refusal)
}

// namedFile inspects the file given with --file.
func (o *inspectOptions) namedFile(cmd *cobra.Command, args []string) error {
	raw, err := readInput(cmd, o.file, verify.MaxKeygenFileSize)
	if err != nil {
		return fmt.Errorf("--file: %w", err)
	}
	var key string
	if len(args) == 1 {
		if key, err = inputText(cmd, args); err != nil {
			return err
		}
	}
	return o.keygenFile(cmd, raw, textenc.Trim(key))
}

func (o *inspectOptions) keygenFile(cmd *cobra.Command, raw []byte, key string) error {
	f, err := verify.ParseKeygenFile(raw)
	if err != nil {
		return exit(cmd, exitMalformed, fmt.Errorf("the file is malformed: %w", err))
	}
	r := &keygenReport{Kind: "license_file", Scheme: f.Alg, Entitlements: []string{}}
	fingerprint := ""
	if f.Machine {
		r.Kind, fingerprint = "machine_file", o.fingerprint
	}
	return o.printVerdict(cmd, r, f.Verify(o.issuers...), r.open(f, key, fingerprint))
}

// open fills the report from the file, and returns why a gateway would refuse it.
func (r *keygenReport) open(f *verify.KeygenFile, key, fingerprint string) error {
	text, ok := f.Open(key, fingerprint)
	switch {
	case !ok && (key == "" || f.Machine && fingerprint == ""):
		return errEncrypted
	case !ok:
		return errors.New("the file is for another license key or another machine")
	}
	d, err := keygensh.ReadDocument(text)
	if err != nil {
		return err
	}
	r.FileIssuedAt, r.FileExpiresAt, r.MachineID = timeOrNil(d.Issued), timeOrNil(d.Expiry), d.Machine
	if key != "" {
		r.KeyID = record.KeyID(offline.KeyHash(key))
	}
	expired := r.describe(d.License)
	switch {
	case key != "" && d.KeyHash != sha256.Sum256([]byte(key)):
		return errors.New("the file is for another license key")
	case fingerprint != "":
		return cmp.Or(d.Check(time.Now()), d.License.Check(time.Now(), fingerprint))
	}
	return cmp.Or(d.Check(time.Now()), expired)
}

// describe fills the report from lic, and returns an error if it has expired.
func (r *keygenReport) describe(lic *verify.License) error {
	r.LicenseID, r.ProductID, r.Entitlements, r.ExpiresAt = lic.ID, lic.Product, lic.Entitlements.List(), timeOrNil(lic.ExpiresAt)
	r.keySeats = seatsOf(lic)
	if lic.MachineHash != nil {
		r.FingerprintHash = hex.EncodeToString(lic.MachineHash[:])
	}
	if lic.Expired(time.Now()) {
		return verify.ErrExpired
	}
	return nil
}

func (r *keygenReport) fields(table.Format) (names, values []string) {
	date := func(t *time.Time) string {
		if r.LicenseID == "" {
			return ""
		}
		return expiryText(t)
	}
	names = []string{"kind", "scheme", "license_id", "product_id", "entitlements", "expires_at"}
	values = []string{r.Kind, r.Scheme, r.LicenseID, r.ProductID, listOrNone(r.Entitlements), date(r.ExpiresAt)}
	if r.Kind == "signed_key" {
		names, values = append(names, "data"), append(values, r.Data)
	} else {
		names = append(names, "file_issued_at", "file_expires_at", "machine_id", "fingerprint_hash")
		values = append(values, date(r.FileIssuedAt), date(r.FileExpiresAt), cmp.Or(r.MachineID, "none"), cmp.Or(r.FingerprintHash, "none"))
	}
	names, values = append(names, keyIDColumn), append(values, cmp.Or(r.KeyID, "none"))
	for i, value := range values {
		values[i] = table.Printable(value)
	}
	return r.addSeats(names, values)
}
