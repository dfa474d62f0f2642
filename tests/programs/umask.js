// Node reads the mask by setting it to 0 and back, while its pool threads create files. The
// arguments are a folder, and `bug` or `twin`. The twin reads the mask only between files.
'use strict';
const fs = require('fs');
const [folder, mode] = process.argv.slice(2);

async function main() {
  process.umask(0o22);
  for (let round = 0; mode === 'bug' || round < 20; round++) {
    const path = `${folder}/${round}`;
    const opening = fs.promises.open(path, 'w');
    while (mode === 'bug' && !fs.existsSync(path)) {
      for (let count = 0; count < 50; count++) process.umask();
    }
    await (await opening).close();
    process.umask();
    // The bug goes on until it has done its damage a few times.
    if ((fs.statSync(path).mode & 0o22) !== 0 && ++main.damaged === 5) break;
  }
  console.log('done');
}
main.damaged = 0;
main();
