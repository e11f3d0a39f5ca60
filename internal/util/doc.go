// Package util has no code of its own. Below it are small helpers that know
// nothing of licenses, and import nothing else of internal.
//
//   - Files: atomicfile creates them atomically, smallfile reads them up to a limit.
//   - What people write: textenc (encodings), sheet (CSV), when (dates), usd (money).
//   - Commands: cmdline (arguments and errors), table (output).
//   - HTTP: intake bounds the memory that request bodies take.
//   - For tests only: checkout, npmtest, redistest, smtptest, testport and vectors.
package util
