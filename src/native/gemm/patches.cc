#include "gemm/patches.h"

namespace trencadis {

void Patches::Gather(const View& images, size_t line, size_t start, size_t n, char* to) const {
  const size_t size = SizeOf(images.type), imageRow = line / columns.targetSize, image = imageRow / rows.targetSize;
  const ptrdiff_t x = line - imageRow * columns.targetSize, y = imageRow - image * rows.targetSize;
  // Away from the edges, a row of the window is one run of the image.
  const bool isRowContiguous =
      columns.dilation == 1 && columns.Source(x, 0) >= 0 && columns.Source(x, columns.taps - 1) >= 0;
  const size_t runsPerRow = isRowContiguous ? 1 : columns.taps,
               run = isRowContiguous ? columns.taps * channels : channels;
  size_t skipped = 0, tapRow = 0, tapColumn = 0;
  if (start > 0) skipped = start % run, tapRow = start / run / runsPerRow, tapColumn = start / run % runsPerRow;
  while (n > 0) {
    const ptrdiff_t sourceY = rows.Source(y, tapRow), sourceX = columns.Source(x, tapColumn);
    const size_t count = std::min(n, run - skipped);
    if (sourceY < 0 || sourceX < 0) {
      std::memset(to, 0, count * size);
    } else {
      const size_t pixel = (image * rows.sourceSize + sourceY) * columns.sourceSize + sourceX;
      std::memcpy(to, images.At(pixel * channels + skipped), count * size);
    }
    to += count * size, n -= count, skipped = 0;
    if (++tapColumn == runsPerRow) tapColumn = 0, tapRow++;
  }
}

}  // namespace trencadis
