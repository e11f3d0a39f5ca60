package cli

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

type inspectOptions struct {
	publicKeys []string
	issuers    []verify.PublicKey // read from publicKeys
	format     table.Format
	keygenOptions
}

func inspectCommand() *cobra.Command {
	var o inspectOptions
	cmd := &cobra.Command{
		Use:   "inspect [--public-key <key>] [<license key> | - | <report> [<later report>]]",
		Short: "Shows what a license key or a site report says, and checks its signature",
		Long: `Prints the contents of a LIC1 key, a Biscuit token or a signed Keygen key, given
as the argument or on standard input, or of a Keygen license or machine file,
given with --file or on standard input. The signature is checked only with
--public-key. A registry key (tg_) says nothing of its license, so only its
checksum is checked; see "license show". Every key's id is shown.

Given a file from "license report", it checks the signature and prints a summary.
Given two, it also says whether they come from one unbroken installation.

Exit status:
  0  the key has not expired, and is genuine if --public-key is given
  1  the command could not run
  2  the key is malformed, or the file is not a report
  3  the signature is not the issuer's, or a report has been altered
  4  the key has expired
  5  a token, or a Keygen key or file, is refused for another reason, such as suspension
  6  two reports do not show one unbroken installation`,
		Example: `  tollgate license inspect --public-key keys/issuer.pub - < customer-key.txt
  tollgate license inspect report-2026-10.json report-2026-11.json`,
		Args: cmdline.MaxArgs(2),
		RunE: o.run,
	}
	o.addTo(cmd)
	o.keygenOptions.addTo(cmd)
	return cmd
}

// addTo gives cmd the flags that every kind of key takes, and reads the public
// keys before it runs.
func (o *inspectOptions) addTo(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&o.publicKeys, "public-key", nil, "the issuer's public `key`, or a file that holds it; repeat for more")
	o.format.AddTo(cmd.Flags())
	cmd.PreRunE = func(*cobra.Command, []string) error {
		for _, fileOrKey := range o.publicKeys {
			issuer, err := keyfile.Public(fileOrKey)
			if err != nil {
				return fmt.Errorf("--public-key: %w", err)
			}
			o.issuers = append(o.issuers, issuer)
		}
		return nil
	}
}

func (o *inspectOptions) allEd25519() bool {
	return !slices.ContainsFunc(o.issuers, func(k verify.PublicKey) bool { return !k.Supports(verify.Ed25519) })
}

func (o *inspectOptions) run(cmd *cobra.Command, args []string) error {
	reports, err := o.reportNames(cmd, args)
	if err != nil {
		return err
	}
	if reports != nil {
		return o.namedReports(cmd, reports)
	}
	if o.file != "" {
		return o.namedFile(cmd, args)
	}
	text, err := inputText(cmd, args)
	if err != nil {
		return err
	}
	if installation.IsReport([]byte(text)) {
		return o.siteReports(cmd, reportFile{"the input", []byte(text)})
	}
	if label, _, _ := textenc.Armored(text); strings.HasSuffix(label, "FILE") {
		return o.keygenFile(cmd, []byte(text), "")
	}
	key, err := licenseKey(text)
	if err != nil {
		return err
	}
	if registry.Looks(key) {
		return o.registryKey(cmd, key)
	}
	if verify.IsKeygenKey(key) {
		return o.signedKey(cmd, key)
	}
	if capability.Looks(key) {
		return o.biscuit(cmd, key)
	}
	return o.lic1(cmd, key)
}

func (o *inspectOptions) lic1(cmd *cobra.Command, key string) error {
	if !o.allEd25519() {
		return errors.New("--public-key: LIC1 keys are signed with Ed25519, and this is another kind of key")
	}
	fields, err := verify.ParseLIC1(key)
	if err != nil {
		if !strings.HasPrefix(strings.ToUpper(key), "LIC1") {
			cmdline.Note(cmd, "If this is an imported key or a plain Keygen key, its id is %s, and `license show -` finds its license.", record.KeyID(cache.Sum(key)))
		}
		return exit(cmd, exitMalformed, err)
	}
	if keysat.IssuedAhead(fields.IssuedAt, time.Now()) {
		cmdline.Note(cmd, "Warning: the key's issue date, %s, is in the future. This machine's clock may be behind, or the issuer's ahead.",
			fields.IssuedAt.Format(time.RFC3339))
	}
	r := describe(fields)
	r.KeyID = record.KeyID(keysat.KeyHash(key))
	_, signatureErr := verify.VerifyLIC1(key, o.issuers...)
	return o.printVerdict(cmd, r, signatureErr, checkExpiry(r.ExpiresAt))
}

type lic1Report struct {
	verdict
	LicenseID    string   `json:"license_id"`
	ProductID    string   `json:"product_id"`
	Entitlements []string `json:"entitlements"`
	keySeats
	IssuedAt        time.Time  `json:"issued_at"`
	ExpiresAt       *time.Time `json:"expires_at"`
	Trial           bool       `json:"trial"`
	FingerprintHash *string    `json:"fingerprint_hash"`
	Version         byte       `json:"version"`
	KeyID           string     `json:"key_id"`
}

func describe(k *verify.LIC1) *lic1Report {
	r := &lic1Report{
		LicenseID:    k.LicenseID,
		ProductID:    k.ProductID,
		Entitlements: append([]string{}, k.Entitlements...),
		keySeats:     seatsAmong(k.Entitlements),
		IssuedAt:     k.IssuedAt,
		ExpiresAt:    timeOrNil(k.ExpiresAt),
		Trial:        k.Flags&verify.LIC1Trial != 0,
		Version:      k.Version,
	}
	if k.Flags&verify.LIC1Bound != 0 {
		r.FingerprintHash = new(hex.EncodeToString(k.FingerprintHash[:]))
	}
	return r
}

func (r *lic1Report) fields(table.Format) (names, values []string) {
	names = []string{"license_id", "product_id", "entitlements", "issued_at", "expires_at", "trial", "fingerprint_hash", "version", keyIDColumn}
	return r.addSeats(names, []string{
		r.LicenseID, r.ProductID, listOrNone(r.Entitlements), r.IssuedAt.Format(time.RFC3339), expiryText(r.ExpiresAt),
		strconv.FormatBool(r.Trial), *cmp.Or(r.FingerprintHash, new("none")), strconv.Itoa(int(r.Version)), r.KeyID,
	})
}

// A registryReport is all that a registry key tells without its gateway.
type registryReport struct {
	verdict
	Kind string `json:"kind"`
	// Checksum is good or bad.
	Checksum string `json:"checksum"`
	KeyID    string `json:"key_id"`
}

func (r *registryReport) fields(table.Format) (names, values []string) {
	return []string{"kind", "checksum", keyIDColumn}, []string{r.Kind, r.Checksum, r.KeyID}
}

func (o *inspectOptions) registryKey(cmd *cobra.Command, key string) error {
	r := &registryReport{verdict{Status: "unverified"}, "registry_key", "good", record.KeyID(cache.Sum(key))}
	if !registry.WellFormed(key) {
		r.Status, r.Checksum = "malformed", "bad"
	}
	if err := writeReport(cmd.OutOrStdout(), o.format, r); err != nil {
		return err
	}
	switch {
	case !registry.WellFormed(key):
		return exit(cmd, exitMalformed, registry.ErrMistyped)
	case len(o.issuers) > 0: // status 0 would say that the key is genuine
		return exit(cmd, exitBadSignature, errors.New("a registry key has no signature, so no --public-key vouches for it; give it to `license show -`"))
	}
	cmdline.Note(cmd, "The key is typed correctly, but only its gateway knows whether it works. Give it to `license show -` for its license.")
	return nil
}
